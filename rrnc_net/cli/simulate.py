"""`rrnc simulate`: the paper's experiments, for both references and the production code."""

import importlib.util
import itertools
import os
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from rrnc_net import limits
from rrnc_net.errors import ConfigError

if TYPE_CHECKING:
    from rrnc_net.lab.experiments.trials import Summary

T = TypeVar("T")

_SCHEMES = ("secret-channel", "random-secret", "production")
_RATE_TRIALS = 10
_FALSE_ACCEPT_TRIALS = 20_000
_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)

_EXAMPLES = """\b
Examples:
  rrnc simulate --csv rates.csv --plot rates.png
  rrnc simulate --scheme secret-channel --field 2^16 -M 2-4 -z 0,0,3 --trials 100
  rrnc simulate --scheme production -b 64 -n 256 -M 12-16 -z 0 -z 4 -z 8
  rrnc simulate --false-accepts
"""


@click.command(epilog=_EXAMPLES, context_settings={"show_default": True})
@click.option(
    "--scheme",
    "scheme_names",
    type=click.Choice(_SCHEMES),
    multiple=True,
    default=_SCHEMES,
    help="Repeat it for several.",
)
@click.option(
    "-M",
    "--min-cut",
    "min_cuts",
    metavar="DIST",
    multiple=True,
    default=["3-4"],
    help="Each stage's min cut. Repeat it to sweep.",
)
@click.option(
    "-z",
    "--errors",
    metavar="DIST",
    multiple=True,
    default=["0", "0-1", "1", "1-2", "1-3"],
    help="Each stage's errors, cut to M - 1. Repeat it to sweep.",
)
@click.option(
    "-b",
    type=click.IntRange(1, limits.MAX_GENERATION_PACKETS),
    default=5,
    help="Packets in a generation.",
)
@click.option(
    "-n",
    type=click.IntRange(1, limits.MAX_MTU_BYTES),
    show_default="b times the largest M",
    help="Symbols in a packet. In too few, errors coincide and decoding comes early.",
)
@click.option(
    "--field",
    metavar="ORDER",
    default="2^25-39",
    help="The references' field. Primes below 2^25 are the fastest.",
)
@click.option(
    "--clean-prefix", is_flag=True, help="Errors spare the coefficients and the first b symbols."
)
@click.option(
    "--false-accepts",
    is_flag=True,
    help="Test the security bound on a tiny hash instead. Takes only --trials and --seed.",
)
@click.option(
    "--trials",
    type=click.IntRange(min=1),
    show_default=f"{_RATE_TRIALS}; {_FALSE_ACCEPT_TRIALS} with --false-accepts",
    help="Generations for each row of the table.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Equal seeds, equal results.")
@click.option("--csv", "csv_path", type=_OUTPUT, help="Write the results to this file.")
@click.option("--plot", "plot_path", type=_OUTPUT, help="Draw the rates into a PNG, SVG or PDF.")
def command(
    scheme_names: tuple[str, ...],
    min_cuts: tuple[str, ...],
    errors: tuple[str, ...],
    b: int,
    n: int | None,
    field: str,
    clean_prefix: bool,
    false_accepts: bool,
    trials: int | None,
    seed: int,
    csv_path: Path | None,
    plot_path: Path | None,
) -> None:
    """Send generations over the paper's channel, Y = T X + Q Z, until each decodes.

    The table gives the mean rate beside the bound of Theorems 2 and 4, and counts the trials that
    decoded on time: at the first stage with b + sum(z) <= sum(M), as Theorems 1 and 3 say.

    DIST lists equally likely values: 3, or 2-4, or 0,0,1.
    """
    if false_accepts:
        _refuse_options_but("false_accepts", "trials", "seed")
        _show_false_accepts(trials or _FALSE_ACCEPT_TRIALS, seed)
        return
    if importlib.util.find_spec("galois") is None:
        install = shlex.join([sys.executable, "-m", "pip", "install", "galois"])
        raise ConfigError(f"simulate needs galois, which a slim install leaves out; run {install}")

    from rrnc_net.lab.experiments import report
    from rrnc_net.lab.experiments.schemes import make_scheme
    from rrnc_net.lab.experiments.stages import Distribution, StageLaw
    from rrnc_net.lab.experiments.trials import Setting, run_trials, summarise

    laws = [
        StageLaw(Distribution.parse(M), Distribution.parse(z)) for M in min_cuts for z in errors
    ]
    settings = [Setting(law, b, n or b * law.c_bar, clean_prefix) for law in laws]
    for path in filter(None, (csv_path, plot_path)):
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ConfigError(f"cannot write {str(path)!r}: its folder is missing or read-only")
    if plot_path:
        report.check_plot(plot_path)
    schemes = [make_scheme(name, field) for name in dict.fromkeys(scheme_names)]

    count = trials or _RATE_TRIALS
    summaries = []
    rows = list(itertools.product(settings, schemes))
    for row, (setting, scheme) in enumerate(rows, start=1):
        label = f"{row}/{len(rows)} {scheme.name}"
        results = _with_progress(run_trials(scheme, setting, count, seed), count, label)
        summaries.append(summarise(scheme, setting, results))
    _show_rates(summaries)
    try:
        if csv_path:
            report.write_csv(csv_path, summaries, seed)
        if plot_path:
            report.write_plot(plot_path, summaries)
    except OSError as error:
        raise ConfigError(f"cannot write the results: {error}") from None


def _refuse_options_but(*allowed: str) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if source is click.core.ParameterSource.COMMANDLINE and option.name not in allowed:
            raise click.UsageError(f"{option.opts[-1]} does not go with --false-accepts")


def _with_progress(steps: Iterable[T], count: int, label: str) -> list[T]:
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    if not console.is_terminal:
        click.echo(f"{label}: {count} trials", err=True)
        return list(steps)
    return list(track(steps, label, count, console=console, transient=True))


def _show_rates(summaries: list["Summary"]) -> None:
    from rrnc_net.lab.experiments.trials import Verdict

    rows = []
    for summary in summaries:
        law = summary.setting.law
        rates = (f"{rate:.3f}" for rate in (law.rate_bound(summary.setting.b), summary.rate))
        counts = (str(summary.verdicts[verdict]) for verdict in Verdict)
        rows.append([summary.scheme, law.M.text, law.z.text, *rates, *counts])
    _show_table(["scheme", "M", "z", "bound", "rate", *(v.value for v in Verdict)], rows)


def _show_false_accepts(trials: int, seed: int) -> None:
    from rrnc_net.lab.experiments.tiny_hash import TINY_HASHES, attack

    rows = []
    for size in TINY_HASHES:
        z = size.capacity
        outcomes = attack(size, z + 1, z, trials, seed)
        wrong = sum(_with_progress(outcomes, trials, f"p = {size.p}"))
        shares = (f"{share:.2%}" for share in (wrong / trials, float(size.bound(z))))
        rows.append([str(size.p), f"2^-{size.margin_bits}", str(z), str(wrong), *shares])
    _show_table(["points", "margin", "capacity", "false accepts", "share", "bound"], rows)


def _show_table(headings: list[str], rows: list[list[str]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    Console().print(table)
