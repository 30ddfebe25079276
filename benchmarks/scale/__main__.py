"""python -m benchmarks.scale"""

from pathlib import Path

import click

from benchmarks.harness.command import COUNT, benchmark, conclude
from benchmarks.harness.processes import NoResult
from benchmarks.harness.report import Report, Table
from benchmarks.scale import runs
from tests.support import netns

GROWTH = Table("growth", ["network", *runs.COLUMNS])
ROWS = {  # how it runs; the width and the number of its layers
    "10": (runs.simulated, 5, 2),
    "100": (runs.simulated, 10, 10),
    "300": (runs.simulated, 20, 15),
    "28": (runs.simulated, 7, 4),
    "28-daemons": (runs.on_daemons, 7, 4),
}


@benchmark(ROWS)
@click.option("--seconds", type=COUNT, default=12, help="Before a relay turns bad, and after.")
@click.option("--kbit", type=COUNT, default=1000, help="The rate of each link.")
def main(rows: list[str], seconds: int, kbit: int, verbose: bool, root: Path | None) -> None:
    """Measure version 2 on ever larger meshes. The row with daemons needs root."""
    settings = f"twice {seconds} s, on links of {kbit:,} kbit/s"
    report = Report("scale", [GROWTH], list(ROWS), settings, root)
    for row in rows:
        run, width, depth = ROWS[row]
        if run is runs.on_daemons and (reason := netns.available()):
            raise click.ClickException(reason)
        network = runs.mesh(width, depth, 1000 * kbit)
        kind = "daemons" if run is runs.on_daemons else "simulated"
        label = f"{width * depth} relays in {depth} layers, {len(network.links)} links, {kind}"
        try:
            report.add(GROWTH, row, label, run(network, seconds, verbose))
        except NoResult as error:
            report.add(GROWTH, row, label, {runs.COLUMNS[0]: report.failure(error)})
    conclude(report)


if __name__ == "__main__":
    main()
