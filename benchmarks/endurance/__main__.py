"""python -m benchmarks.endurance"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click

from benchmarks.endurance import flood, inputs
from benchmarks.endurance.rows import MEMORY, Cells, Settings
from benchmarks.harness.command import COUNT, POSITIVE, benchmark, conclude, model_option
from benchmarks.harness.processes import NoResult
from benchmarks.harness.report import Report, Table
from rrnc_net.network.model import Model

FLOODS = Table("floods", ["flood", "arrived", "dropped", MEMORY, "log lines/s", "stream, MB/s"])
INPUTS = Table("inputs", ["input", "result", MEMORY])


class Row(NamedTuple):
    table: Table
    label: str
    measure: Callable[[Settings], Cells]


ROWS = {
    **{
        f"{kind}-{victim}": Row(
            FLOODS, f"{what} at a {victim}", partial(flood.measure, kind, victim)
        )
        for kind, what in (("junk", "junk"), ("invented", "invented groups"))
        for victim in ("relay", "sink")
    },
    "long-stream": Row(INPUTS, "a long stream", inputs.long_stream),
    "trickle": Row(INPUTS, "a trickle", inputs.trickle),
}


@benchmark(ROWS)
@model_option(*Model)
@click.option("--datagrams", type=COUNT, default=1_000_000, help="In each flood.")
@click.option(
    "--flood-seconds",
    type=POSITIVE,
    default=240.0,
    help="A flood waits for a slow victim only so long; the kernel drops the excess.",
)
@click.option("--stream-size", type=COUNT, default=4400, help="MB in the long stream.")
@click.option("--drips", type=COUNT, default=20, help="Writes in the trickle.")
def main(rows: list[str], models: list[Model], root: Path | None, **options: Any) -> None:
    """Measure memory, logs and time under floods and extreme input, on loopback."""
    settings = f"one run each; floods of {options['datagrams']:,} datagrams"
    report = Report("endurance", [FLOODS, INPUTS], list(ROWS), settings, root)
    for name in rows:
        table, label, measure = ROWS[name]
        for model in models:
            try:
                cells = measure(Settings(model, **options))
            except NoResult as error:
                blanks = dict.fromkeys(table.columns[2:], "")
                cells = {**blanks, table.columns[1]: report.failure(error)}
            report.add(table, name, f"{label}, {model}", cells)
    conclude(report)


if __name__ == "__main__":
    main()
