"""python -m benchmarks.speed"""

from pathlib import Path

import click

from benchmarks.harness.command import COUNT, benchmark, conclude
from benchmarks.harness.data import MB
from benchmarks.harness.processes import NoResult, Workspace
from benchmarks.harness.report import Report
from benchmarks.speed import coding_rows, process_rows
from benchmarks.speed.contenders import Arena
from benchmarks.speed.lines import TABLES
from benchmarks.speed.plot import draw
from benchmarks.speed.process_rows import Sizes

SIZES = Sizes(main=1000, short=400, huge=10_000)
ROWS = [*coding_rows.ROWS, *process_rows.rows(SIZES)]


@benchmark(ROWS)
@click.option("--repeats", type=COUNT, default=5, help="Runs behind each median.")
@click.option("--size", type=COUNT, default=SIZES.main, help="MB beside quinn.")
@click.option("--short-size", type=COUNT, default=SIZES.short, help="MB for our other transfers.")
@click.option("--huge-size", type=COUNT, default=SIZES.huge, help="MB for the second memory run.")
def main(rows: list[str], repeats: int, verbose: bool, root: Path | None, **mb: int) -> None:
    """Measure speed, start-up and memory on loopback, in turns with the peers."""
    sizes = Sizes(*(MB * mb[f"{kind}size"] for kind in ("", "short_", "huge_")))
    settings = (
        "medians of {}; files of {size:,} MB beside quinn, and {short_size:,} MB in the variants"
    )
    report = Report("speed", TABLES, ROWS, settings.format(repeats, **mb), root, draw)
    for name in filter(coding_rows.ROWS.__contains__, rows):
        try:
            coding_rows.ROWS[name](report, repeats)
        except NoResult as error:
            raise click.ClickException(str(error)) from None
    chosen = {name: row for name, row in process_rows.rows(sizes).items() if name in rows}
    with Workspace() as space:
        arena = Arena(space, verbose)
        for repeated in True, False:
            heat = {name: row for name, row in chosen.items() if row.repeated == repeated}
            contenders = [contender for row in heat.values() for contender in row.contenders]
            arena.compete(contenders, repeats if repeated else 1)
            for name, row in heat.items():
                row.report(report, name, arena)
    conclude(report)


if __name__ == "__main__":
    main()
