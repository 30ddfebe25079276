"""The speed tables, and the making of a line that compares two figures."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.harness.processes import Missing, NoResult
from benchmarks.harness.report import Cell, Report, Table, absent

COMPARISONS = Table("comparisons", ["measure", "rrnc", "against", "result"])
KERNELS = Table(
    "kernels",
    ["kernel", "encode, MB/s", "ISA-L's encode", "recode, MB/s", "ISA-L's recode", "CPU limit"],
)
SWEEP = Table("sweep", ["setting", "MB/s", "against the default"])
FOOTPRINT = Table("footprint", ["measure", "source", "relay", "sink", "other"])
TABLES = [COMPARISONS, KERNELS, SWEEP, FOOTPRINT]


class Comparison(NamedTuple):
    label: str
    rival: str
    as_share: bool = False

    def add(
        self, report: Report, row: str, ours: Callable[[], float], theirs: Callable[[], float]
    ) -> None:
        """`ours` and `theirs` return MB/s, or raise why they cannot."""
        spell = "{:.0%}" if self.as_share else "{:.2f} x"
        try:
            mine = Cell(f"{ours():,.1f} MB/s", ours())
        except NoResult as error:
            mine = report.failure(error)
        try:
            other = Cell(f"{self.rival}: {theirs():,.1f} MB/s", theirs())
        except (NoResult, Missing) as error:
            other = report.failure(error) if self.as_share else absent(error)
        result = Cell("")
        if mine.value and other.value:
            ratio = mine.value / other.value
            result = Cell(spell.format(ratio), ratio)
        report.add(COMPARISONS, row, self.label, {"rrnc": mine, "against": other, "result": result})
