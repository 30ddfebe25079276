"""`rrnc plan`: a network's cuts, quotas and weak points."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import click
from rich import box
from rich.console import Console
from rich.table import Table

from rrnc_net.cli import completion
from rrnc_net.cli.one_source import chosen_part, source_option
from rrnc_net.limits import ERROR_RANK_GENERATIONS, QUOTA_SLOTS
from rrnc_net.network.cuts import Outlook, SinkCuts
from rrnc_net.network.file import load_network
from rrnc_net.network.model import Network, Role
from rrnc_net.network.rates import show_rate
from rrnc_net.network.wording import listed, printable

_JSON_VERSION = 1
_EXAMPLES = """\b
Examples:
  rrnc plan net.toml
  rrnc plan net.toml --bad r1,r2
  rrnc plan net.toml --json | jq '.sinks[].min_cut'
"""
_SHORTFALLS = {
    "quotas": "each link keeps its share, or a small floor, whoever turns bad, "
    "and junk may fill the share of every link that it reaches.",
    "error-rank": f"a sink corrects an error rank of at most {ERROR_RANK_GENERATIONS} x "
    "generation_size, so mixed traffic that is over "
    f"{ERROR_RANK_GENERATIONS / (ERROR_RANK_GENERATIONS + 1):.0%} junk does not decode.",
}


@dataclass(frozen=True)
class _SinkPlan:
    cuts: SinkCuts
    outlooks: list[Outlook]  # with no bad relay, then with each one, then with the user's set


@click.command("plan", epilog=_EXAMPLES)
@click.argument("net", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--bad",
    metavar="RELAY,...",
    multiple=True,
    shell_complete=completion.nodes("relay"),
    help="Also show these relays turning bad together.",
)
@source_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
def command(net: Path, bad: tuple[str, ...], source: str | None, as_json: bool) -> None:
    """Check the network file NET. For each sink, show the min cut, the quotas, and the rate that
    is left when a relay turns bad: in version 2 the honest flow, which steering reaches.

    Rates are raw link bits, before headers and loss.
    """
    whole = load_network(net)
    network = chosen_part(whole, source)
    names = filter(None, map(str.strip, ",".join(bad).split(",")))
    together = {whole.node(name, Role.RELAY).name for name in names} & {*network.relays}
    plans = [_plan(network, sink, together) for sink in network.sinks]
    warnings = list(_warnings(network, plans))
    if as_json:
        click.echo(json.dumps(_summary(whole, network, plans, warnings), indent=2))
    else:
        _show(net, whole, network, plans, warnings)


def _plan(network: Network, sink: str, together: set[str]) -> _SinkPlan:
    cuts = SinkCuts(network, sink)
    cases = [set(), *({relay} for relay in cuts.relays)]
    if together not in cases:
        cases.append(together)
    return _SinkPlan(cuts, [cuts.outlook(case) for case in cases])


def _warnings(network: Network, plans: list[_SinkPlan]) -> Iterator[str]:
    undeclared = sum(link.rate is None for link in network.links)
    if 0 < undeclared < len(network.links):
        yield f"links without a rate ({undeclared}) count as fast as the fastest link with one"
    for plan in plans:
        sink = plan.cuts.sink
        for outlook in plan.outlooks:
            if (outlook.bound if _steers(network) else outlook.rate) == 0:
                how = "by itself" if len(outlook.bad) == 1 else "together"
                yield f"{listed(outlook.bad)} can stop {sink} {how}: {_why_stopped(outlook)}"


def _why_stopped(outlook: Outlook) -> str:
    if outlook.bound == 0:
        return "there is no other path"
    return f"another path exists, but {outlook.junk:.0%} of what arrives can be junk"


def _steers(network: Network) -> bool:
    return network.version > 1


def _has_rates(network: Network) -> bool:
    return any(link.rate for link in network.links)


def _summary(
    whole: Network, network: Network, plans: list[_SinkPlan], warnings: list[str]
) -> dict[str, object]:
    sinks = {
        plan.cuts.sink: {
            "min_cut": plan.cuts.min_cut,
            "cut_links": [{"from": edge[0], "to": edge[1]} for edge in plan.cuts.cut_links],
            "quotas": [
                {"from": edge[0], "to": edge[1], "rate": network.rate(*edge), "slots": slots}
                for edge, slots in plan.cuts.slots.items()
            ],
            "outlooks": [
                asdict(outlook) | ({"honest_flow": outlook.bound} if _steers(network) else {})
                for outlook in plan.outlooks
            ],
        }
        for plan in plans
    }
    return {
        "version": _JSON_VERSION,
        "model": network.model,
        "fingerprint": whole.fingerprint.hex(),
        "source": network.source,
        "unit": "bit/s" if _has_rates(network) else "links",
        "quota_slots": QUOTA_SLOTS,
        "sinks": sinks,
        "warnings": warnings,
    }


def _show(
    path: Path, whole: Network, network: Network, plans: list[_SinkPlan], warnings: list[str]
) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(
        f"{printable(path)} is valid: {network.model}, {_counted(len(whole.relays), 'relay')}, "
        f"{_counted(len(whole.sinks), 'sink')}, {_counted(len(whole.links), 'link')}.\n"
        f"Its fingerprint, {whole.fingerprint.hex()}, must be the same on every host.",
        soft_wrap=True,
    )
    if not _has_rates(network):
        console.print("No rate is declared, so links count as equal and rates are given in links.")
    if _steers(network):
        console.print("The source starts with these quotas, and then steers by measured rates.")
    for plan in plans:
        cut = listed([" -> ".join(edge) for edge in plan.cuts.cut_links])
        min_cut = _amount(network, plan.cuts.min_cut)
        console.print(f"\nTo {plan.cuts.sink}: min cut M = {min_cut}", style="bold")
        console.print(f"The cut: {cut}\n")
        console.print(_quota_table(network, plan.cuts), "", _outlook_table(network, plan.outlooks))
    shortfalls = {outlook.shortfall for plan in plans for outlook in plan.outlooks}
    for shortfall, reason in _SHORTFALLS.items():
        if shortfall in shortfalls:
            lead = "A fixed plan is limited" if _steers(network) else "Limited"
            console.print(f"\n{lead} by {shortfall}: {reason}")
    if warnings:
        console.print("", *(f"Warning: {text}" for text in warnings), sep="\n", style="yellow")


def _quota_table(network: Network, cuts: SinkCuts) -> Table:
    table = _table("link", "rate", "quota of a stage")
    for edge, slots in cuts.slots.items():
        rate = network.rate(*edge)
        table.add_row(
            " -> ".join(edge), show_rate(rate) if rate else "-", f"{slots / QUOTA_SLOTS:.1%}"
        )
    return table


def _outlook_table(network: Network, outlooks: list[Outlook]) -> Table:
    rates = ("honest flow", "--fixed-plan") if _steers(network) else ("bound M - z", "with quotas")
    table = _table("bad relays", *rates, "junk", "limited by")
    for outlook in outlooks:
        table.add_row(
            listed(outlook.bad) or "(none)",
            _amount(network, outlook.bound),
            _amount(network, outlook.rate),
            f"{outlook.junk:.0%}",
            outlook.shortfall,
        )
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    table.add_column(first, overflow="fold")
    for title in others:
        table.add_column(title, justify="right", no_wrap=True)
    return table


def _amount(network: Network, rate: float) -> str:
    return show_rate(rate) if _has_rates(network) else _counted(round(rate, 2), "link")


def _counted(number: float, noun: str) -> str:
    return f"{number:g} {noun}{'' if number == 1 else 's'}"
