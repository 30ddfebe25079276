"""python -m benchmarks.folders"""

from functools import partial
from pathlib import Path

import click

from benchmarks.folders import rows as measures
from benchmarks.harness.command import COUNT, POSITIVE, benchmark, conclude
from benchmarks.harness.processes import Missing, NoResult
from benchmarks.harness.report import Report, Table

TABLE = Table("runs", ["case", "rrnc", "rsync", "ratio", measures.MEMORY])
ROWS = ("files", "tenfold", "holes", "watch")


@benchmark(ROWS)
@click.option("--files", type=COUNT, default=100_000, help="The row tenfold has ten times as many.")
@click.option("--repeats", type=COUNT, default=3, help="Of each second run.")
@click.option("--idle-seconds", type=POSITIVE, default=120.0, help="For the row watch.")
def main(
    rows: list[str], root: Path | None, verbose: bool, files: int, repeats: int, idle_seconds: float
) -> None:
    """Time first and second runs over many small files, on loopback, in $TMPDIR."""
    settings = f"one first run, and the median of {repeats} second runs"
    report = Report("folders", [TABLE], ROWS, settings, root)
    measure = {
        "files": partial(measures.many_files, files, repeats, True),
        "tenfold": partial(measures.many_files, 10 * files, repeats, False),
        "holes": measures.holes,
        "watch": partial(measures.idle_watch, max(1, files // 5), idle_seconds),
    }
    for name in rows:
        try:
            for label, cells in measure[name](verbose):
                report.add(TABLE, name, label, cells)
        except (NoResult, Missing) as error:
            report.add(TABLE, name, name, {"rrnc": report.failure(error)})
    conclude(report)


if __name__ == "__main__":
    main()
