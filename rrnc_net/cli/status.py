"""`rrnc status`: a daemon's metrics, for a person."""

import time
from collections.abc import Iterator
from datetime import timedelta

import click
from rich import box
from rich.console import Console
from rich.filesize import decimal
from rich.table import Table

from rrnc_net import limits
from rrnc_net.cli import options
from rrnc_net.cli.scrape import Reading, scrape
from rrnc_net.errors import RrncError
from rrnc_net.network.model import Address
from rrnc_net.network.rates import show_rate
from rrnc_net.protocol.steering.disputes import explained

_TIMEOUT_SECONDS = 10.0
_LONGEST_INTERVAL = 3600.0
_LONGEST_UPTIME = 10**10  # a timedelta holds no more than some thousand times this
_SHOWN_DROPS = 20

_EXAMPLES = """\b
Examples:
  rrnc status 127.0.0.1:9464
  watch rrnc status relay.lan:9464
"""


@click.command("status", epilog=_EXAMPLES)
@click.argument("address", metavar="HOST:PORT")
@click.option(
    "--interval",
    type=options.seconds,
    default="1",
    show_default=True,
    metavar="SECONDS",
    help="Measure rates over this long.",
)
def command(address: str, interval: float) -> None:
    """Show the daemon that runs with --metrics HOST:PORT.

    Rates are those of this moment. Everything else is counted from the daemon's start.
    """
    if interval > _LONGEST_INTERVAL:
        raise click.UsageError(f"--interval is at most {_LONGEST_INTERVAL:g} seconds")
    at = Address.parse(address)
    before = scrape(at, _TIMEOUT_SECONDS)
    time.sleep(interval)
    view = _View(before, scrape(at, _TIMEOUT_SECONDS))
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200  # a pipe has no edge to wrap at
    console.print(view.title(), style="bold")
    for table in view.tables():
        if table.row_count:
            console.print("", table)


class _View:
    def __init__(self, before: Reading, now: Reading) -> None:
        self._before, self._now = before, now
        self._node = now.samples("node_info")[0][0]
        self._seconds = now.total("uptime_seconds") - before.total("uptime_seconds")
        if self._seconds < 1e-6:
            raise RrncError("the daemon restarted between two readings; ask again")

    def title(self) -> str:
        node, role, model, version, kernel = (
            self._node.get(label, "?") for label in ("node", "role", "model", "version", "kernel")
        )
        uptime = _duration(self._now.total("uptime_seconds"))
        return f"{node}: {role}, up {uptime} ({model}, rrnc {version}, kernel {kernel})"

    def tables(self) -> Iterator[Table]:
        if self._now.samples("tunnel_up"):
            yield self._tunnels()
        elif self._node.get("role") != "relay":
            yield self._transfers()
        yield self._links()
        yield self._disputes()
        yield self._places()
        yield self._drops()

    def _transfers(self) -> Table:
        total = self._now.total
        table = Table.grid(padding=(0, 2))
        moved = decimal(int(total("goodput_bytes_total")))
        table.add_row("goodput", f"{self._rate('goodput_bytes_total')} now, {moved} in all")
        delivered, failed = total("transfers_delivered_total"), total("transfers_failed_total")
        table.add_row("transfers", f"{delivered:,.0f} delivered, {failed:,.0f} failed")
        if (generations := total("generations_total")) >= 1:
            stages = total("stages_total") / generations
            table.add_row("generations", f"{generations:,.0f}, in {stages:.2f} stages each")
            if self._node.get("role") == "sink":
                mean, most = total("error_rank_total") / generations, total("error_rank_max")
                table.add_row("error rank", f"{mean:.1f} a generation, {most:.0f} at most")
        if planned := total("planned_rate_bytes_per_second"):
            table.add_row(
                "plan", f"{show_rate(8 * planned)}, the last of {total('plans_total'):,.0f}"
            )
        return table

    def _tunnels(self) -> Table:
        table = _table("tunnel with", "state", "open", "in all", "reset", "in", "out")
        for labels, is_up in self._now.samples("tunnel_up")[: limits.SINKS]:
            far = labels.get("far_end", "?")
            counts = "open_connections", "connections_total", "resets_total"
            table.add_row(
                far,
                "up" if is_up else "no session",
                *(f"{self._now.total(f'tunnel_{name}', far_end=far):,.0f}" for name in counts),
                self._rate("tunnel_received_bytes_total", far_end=far),
                self._rate("tunnel_sent_bytes_total", far_end=far),
            )
        return table

    def _disputes(self) -> Table:
        table = _table("disputed link", "evidence")
        table.add_column("either end may be lying")
        standing = [labels for labels, value in self._now.samples("disputed_link") if value]
        for labels in standing[: 2 * limits.NEIGHBOURS]:
            sender, receiver, evidence = (labels.get(n, "?") for n in ("from", "to", "evidence"))
            why = explained(sender, receiver, evidence)
            table.add_row(f"{sender} -> {receiver}", evidence, why)
        return table

    def _links(self) -> Table:
        table = _table("link", "in", "out", "capacity", "lost", "polluted")
        for labels, _ in self._now.samples("link_sent_bytes_total")[: 2 * limits.NEIGHBOURS]:
            name, upstream = labels.get("neighbour", "?"), labels.get("place") == "upstream"
            capacity = self._now.total("link_rate_bytes_per_second", neighbour=name)
            table.add_row(
                f"{'from' if upstream else 'to'} {name}",
                self._rate("link_received_bytes_total", neighbour=name),
                self._rate("link_sent_bytes_total", neighbour=name),
                show_rate(8 * capacity) if capacity >= 1 and not upstream else "-",
                "-" if upstream else self._share("lost", "sent", name),
                self._share("polluted", "checked", name),
            )
        return table

    def _places(self) -> Table:
        table = _table("neighbour", "address", "last handshake", "round trip")
        ages = {
            at.get("neighbour"): age for at, age in self._now.samples("link_handshake_age_seconds")
        }
        for labels, _ in self._now.samples("link_info")[: 2 * limits.NEIGHBOURS]:
            name = labels.get("neighbour", "?")
            round_trip = self._now.total("link_round_trip_seconds", neighbour=name)
            table.add_row(
                name,
                labels.get("address") or "-",
                f"{_duration(ages[name])} ago" if name in ages else "-",
                f"{1000 * round_trip:,.1f} ms" if round_trip else "-",
            )
        return table

    def _drops(self) -> Table:
        table = _table("dropped", "link", "datagrams")
        drops = [*self._now.samples("drops_total"), *self._now.samples("link_drops_total")]
        for labels, count in sorted(drops, key=lambda drop: -drop[1])[:_SHOWN_DROPS]:
            if count:
                reason, link = labels.get("reason", "?"), labels.get("neighbour", "-")
                table.add_row(reason, link, f"{count:,.0f}")
        return table

    def _rate(self, name: str, **labels: str) -> str:
        grown = self._now.total(name, **labels) - self._before.total(name, **labels)
        bits = 8 * grown / self._seconds
        return show_rate(bits) if bits >= 1 else "0 bit/s"

    def _share(self, part: str, whole: str, neighbour: str) -> str:
        some, every = (
            self._now.total(f"link_{kind}_packets_total", neighbour=neighbour)
            for kind in (part, whole)
        )
        return f"{some / every:.1%}" if every >= 1 else "-"


def _duration(seconds: float) -> timedelta:
    return timedelta(seconds=int(min(seconds, _LONGEST_UPTIME)))


def _table(first: str, *others: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(first, overflow="fold")
    for title in others:
        table.add_column(title, justify="right", no_wrap=True)
    return table
