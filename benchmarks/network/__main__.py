"""python -m benchmarks.network"""

from pathlib import Path

import click

from benchmarks.harness.command import POSITIVE, benchmark, conclude, model_option
from benchmarks.harness.processes import Missing, NoResult
from benchmarks.harness.report import Report, Table, absent
from benchmarks.network import behaviour, goodput, load, steering, version2
from benchmarks.network.goodput import CASES, Case
from benchmarks.network.peers import PEERS
from benchmarks.network.plot import draw
from benchmarks.network.testbed import Run
from rrnc_net.network.model import Model
from tests.support import netns

GOODPUT = Table("goodput", ["network", "bound, Mbit/s", *Model, *PEERS])
BEHAVIOUR = Table("behaviour", ["situation", *Model])
VERSION_2 = Table("version 2", ["measure", *Model])
STEERING = Table("steering", ["case", *Model])
LOAD = Table("load", ["measure", *Model])
GROUPS = (
    (BEHAVIOUR, behaviour.CHECKS),
    (VERSION_2, version2.CHECKS),
    (LOAD, load.CHECKS),
    (STEERING, steering.CHECKS),
)
CHECKS = {row: check for _, checks in GROUPS for row, check in checks.items()}
ROWS = [*CASES, *CHECKS]


@benchmark(ROWS)
@model_option(*Model)
@click.option("--seconds", type=POSITIVE, default=10.0, help="About how long each run lasts.")
@click.option("--peers/--no-peers", default=True, help="Run the other programs on the chains.")
def main(
    rows: list[str],
    models: list[Model],
    seconds: float,
    peers: bool,
    verbose: bool,
    root: Path | None,
) -> None:
    """Measure goodput against the cut-set bound, in network namespaces. It needs root."""
    if reason := netns.available():
        raise click.ClickException(reason)
    tables = [GOODPUT, *(table for table, _ in GROUPS)]
    report = Report("network", tables, ROWS, f"runs of {seconds:g} s", root, draw)
    for row in rows:
        runs = [Run(model, seconds, verbose) for model in models]
        for run in runs:
            _run_ours(report, row, run)
        if peers and row in CASES and CASES[row].with_peers:
            _run_peers(report, row, runs[0])
    conclude(report)


def _run_ours(report: Report, row: str, run: Run) -> None:
    case = CASES.get(row)
    try:
        cell = goodput.measure(case, run) if case else CHECKS[row].measure(run)
    except (NoResult, Missing) as error:
        cell = report.failure(error)
    if case:
        report.add(GOODPUT, row, case.label, {**_terms(case), run.model: cell})
    else:
        table = next(table for table, checks in GROUPS if row in checks)
        report.add(table, row, CHECKS[row].label, {run.model: cell})


def _run_peers(report: Report, row: str, run: Run) -> None:
    case = CASES[row]
    for name, peer in PEERS.items():
        try:
            cell = case.cell(peer(case.layout, run, case.file_bytes(run)))
        except (NoResult, Missing) as error:
            cell = absent(error)
        report.add(GOODPUT, row, case.label, {**_terms(case), name: cell})


def _terms(case: Case) -> dict[str, str]:
    return {"bound, Mbit/s": f"{case.bound:g}"}


if __name__ == "__main__":
    main()
