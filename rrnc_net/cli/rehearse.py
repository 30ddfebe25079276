"""`rrnc rehearse`: a network file in virtual time."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from rrnc_net import limits
from rrnc_net.cli.one_source import chosen_part, source_option
from rrnc_net.errors import ConfigError
from rrnc_net.lab.plots import check_plot
from rrnc_net.lab.rehearsal import Outcome, Scenario, rehearse
from rrnc_net.lab.rehearsal.causes import causes
from rrnc_net.lab.rehearsal.plot import write_plot
from rrnc_net.lab.rehearsal.scenario_file import load_scenario
from rrnc_net.lab.rehearsal.summary import summary
from rrnc_net.lab.simulator.wires import DEFAULT_RATE
from rrnc_net.network.file import load_network
from rrnc_net.network.model import Network
from rrnc_net.network.rates import show_rate
from rrnc_net.network.wording import listed, printable

_LINE_INTERVAL_SECONDS = 2.0  # between lines of progress, where no bar can be drawn
_COLUMNS = 10_000  # to fit a narrow terminal, a table would lose its names and cut its figures
_INPUT = click.Path(path_type=Path, readable=False)
_EXAMPLES = """\b
Examples:
  rrnc rehearse net.toml
  rrnc rehearse net.toml --scenario storm.toml --seconds 30 --plot storm.png
  rrnc rehearse net.toml --json | jq '.sinks[].goodput'

\b
A scenario file, in which every part is optional:
  [attacks]
  r1 = "pollute"      # or "dead"
  [[links]]
  from = "alice"
  to = "r2"
  rate = "8mbit"      # or trace = "FILE"
  loss = "0.5%"
  delay = "20ms"      # one way
  queue = "64kB"
"""


@click.command("rehearse", epilog=_EXAMPLES, context_settings={"show_default": True})
@click.argument("net", type=_INPUT)
@click.option("--scenario", "scenario_path", type=_INPUT, help="How the links and relays behave.")
@click.option(
    "--seconds",
    type=click.IntRange(1, limits.REHEARSAL_SECONDS),
    default=15,
    help="Virtual seconds to run. Rates leave out the first third.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Equal seeds, equal results.")
@click.option(
    "--fixed-plan", is_flag=True, help="Do not steer, as with `rrnc source --fixed-plan`."
)
@source_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="Draw rates and plans over time into a PNG, SVG or PDF.",
)
def command(
    net: Path,
    scenario_path: Path | None,
    seconds: int,
    seed: int,
    fixed_plan: bool,
    source: str | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Send an endless stream through the network NET in virtual time. Show each sink's goodput,
    what each link carried, and what held the rate back.

    It needs no key, opens no socket and resolves no host name.
    """
    network = load_network(net)
    scenario = load_scenario(scenario_path, network) if scenario_path else Scenario()
    network = chosen_part(network, source)
    scenario = scenario.within(network)
    if plot:
        check_plot(plot)
        with _writing(plot):
            _try_writing(plot)
    _warn_of_assumed_rates(network, scenario)
    with _progress(seconds) as show:
        outcome = rehearse(
            network,
            scenario,
            seconds=seconds,
            seed=seed,
            steer=not fixed_plan,
            on_second=lambda run: show(run.now),
        )
    if as_json:
        click.echo(json.dumps(summary(outcome), indent=2))
    else:
        _show(outcome)
    if plot:
        with _writing(plot):
            write_plot(plot, outcome)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        why = "its folder is missing" if isinstance(error, FileNotFoundError) else error.strerror
        raise ConfigError(f"cannot write {printable(path)}: {why}") from None


def _try_writing(path: Path) -> None:
    """Leaves an earlier file as it is, and no new one."""
    existed = os.path.exists(path)
    path.open("ab").close()
    if not existed:
        path.resolve().unlink()


def _warn_of_assumed_rates(network: Network, scenario: Scenario) -> None:
    unknown = []
    for link in network.links:
        true = scenario.conditions((link.sender, link.receiver))
        if not (link.rate or true.rate or true.trace):
            unknown.append(f"{link.sender} -> {link.receiver}")
    if unknown:
        assumed = f"assuming {show_rate(DEFAULT_RATE)} for {listed(unknown)}"
        click.echo(f"rrnc: {assumed}; a --scenario file can give the true rates", err=True)


@contextmanager
def _progress(seconds: int) -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("rehearsing", total=seconds)
            yield lambda done: bar.update(task, completed=done)
        return
    shown_at = -_LINE_INTERVAL_SECONDS

    def line(done: float) -> None:
        nonlocal shown_at
        if time.monotonic() >= shown_at + _LINE_INTERVAL_SECONDS:
            shown_at = time.monotonic()
            click.echo(f"rehearsed {done:.0f} of {seconds} s", err=True)

    yield line


def _show(outcome: Outcome) -> None:
    console = Console(markup=False, highlight=False, emoji=False, width=_COLUMNS)
    steady = outcome.steady
    console.print(
        f"Virtual seconds {steady.start} to {steady.stop}, {outcome.network.model}, "
        f"seed {outcome.seed}. Rates are in Mbit/s.\n"
    )
    console.print(_sink_table(outcome))
    if len(set(outcome.honest_flows.values())) > 1 and outcome.honest_flow:
        console.print(
            f"\nAll sinks get one stream, so the least honest flow is the bound: "
            f"the slowest got {outcome.share:.0%} of it."
        )
    console.print("", _link_table(outcome))
    console.print("\nWhat held the rate back:", style="bold")
    for cause in causes(outcome):
        console.print(f"- {printable(cause.text)}")


def _sink_table(outcome: Outcome) -> Table:
    table = _table("sink", "goodput", "honest flow", "share")
    for sink, flow in outcome.honest_flows.items():
        goodput = outcome.goodput(sink)
        table.add_row(sink, _mbit(goodput), _mbit(flow), f"{goodput / flow:.0%}" if flow else "-")
    return table


def _link_table(outcome: Outcome) -> Table:
    table = _table("link", "capacity", "carried", "used", "lost", "dropped", "queue, p95")
    for ends in outcome.carried_by_second:
        traffic = outcome.links[ends]
        table.add_row(
            " -> ".join(ends),
            _mbit(outcome.capacity(ends)),
            _mbit(outcome.carried(ends)),
            f"{traffic.utilisation:.0%}",
            f"{traffic.loss_rate:.1%}",
            f"{traffic.drop_rate:.1%}",
            f"{traffic.queueing_delay(95) * 1000:.0f} ms",
        )
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0))
    table.add_column(first)
    for title in others:
        table.add_column(title, justify="right")
    return table


def _mbit(rate: float) -> str:
    return f"{rate / 1e6:.3f}"
