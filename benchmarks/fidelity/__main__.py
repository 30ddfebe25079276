"""python -m benchmarks.fidelity"""

from pathlib import Path

import click

from benchmarks.fidelity.cases import CASES, MBIT
from benchmarks.fidelity.measures import real, simulated
from benchmarks.harness.command import COUNT, benchmark, conclude
from benchmarks.harness.processes import NoResult
from benchmarks.harness.report import Cell, Report, Table
from tests.support import netns

SIMULATOR, DAEMONS, DIFFERENCE = "simulator, Mbit/s", "daemons, Mbit/s", "difference"
GOODPUT = Table("goodput", ["network", SIMULATOR, DAEMONS, DIFFERENCE])


@benchmark(CASES)
@click.option("--seconds", type=COUNT, default=15, help="Of each run; the first third is left out.")
def main(rows: list[str], seconds: int, verbose: bool, root: Path | None) -> None:
    """Compare the simulator's goodput with that of daemons in network namespaces. It needs root."""
    if reason := netns.available():
        raise click.ClickException(reason)
    report = Report("fidelity", [GOODPUT], list(CASES), f"runs of {seconds} s", root)
    for row in rows:
        label, network, scenario = CASES[row]
        predicted = simulated(network, scenario, seconds)
        cells = {SIMULATOR: Cell(f"{predicted / MBIT:.2f}")}
        try:
            measured = real(network, scenario, seconds, verbose)
            if not measured:
                raise NoResult("nothing arrived")
            difference = predicted / measured - 1
            cells[DAEMONS] = Cell(f"{measured / MBIT:.2f}")
            cells[DIFFERENCE] = Cell(f"{difference:+.1%}", difference)
        except NoResult as error:
            cells[DAEMONS], cells[DIFFERENCE] = report.failure(error), Cell("")
        report.add(GOODPUT, row, label, cells)
    conclude(report)


if __name__ == "__main__":
    main()
