"""One file across each network, against the cut-set bound."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from benchmarks.harness.data import make_sample
from benchmarks.harness.report import Cell
from benchmarks.harness.rig import Timing
from benchmarks.network.testbed import MBIT, Layout, Run, testbed

_EXPECTED_SHARE = 0.85  # sizes the file


class Case(NamedTuple):
    label: str
    layout: Layout
    bound: float  # Mbit/s
    attacks: Mapping[str, str] = {}
    dead: tuple[str, ...] = ()
    with_peers: bool = False

    def file_bytes(self, run: Run) -> int:
        return int(self.bound * MBIT / 8 * _EXPECTED_SHARE * run.seconds)

    def cell(self, bytes_per_second: float) -> Cell:
        rate = bytes_per_second * 8 / MBIT
        share = rate / self.bound
        return Cell(f"{rate:.1f} ({share:.0%})", share)


def _chain(percent: int) -> Case:
    label = f"4 hops of 100 Mbit/s, {percent}% loss on each"
    return Case(label, Layout("chain", loss=percent / 100), 100 - percent, with_peers=True)


def _mesh(mbit: int, attack: str) -> Case:
    label = f"3 x 3 mesh of {mbit} Mbit/s links, one relay {attack}s"
    layout = Layout("mesh", declared_rate=int(mbit * MBIT))
    return Case(label, layout, 2 * mbit, {"r1": attack})


_PARALLEL = Layout("parallel")

CASES = {
    **{f"chain-{percent}": _chain(percent) for percent in (0, 10, 20)},
    "parallel-pollute": Case(
        "3 parallel relays, one pollutes", _PARALLEL, 100, attacks={"r1": "pollute"}
    ),
    "parallel-flood": Case(
        "3 parallel relays, one floods", _PARALLEL, 100, attacks={"r1": "flood"}
    ),
    "parallel-dead": Case("3 parallel relays, one is dead", _PARALLEL, 100, dead=("r1",)),
    "parallel-two-bad": Case(
        "3 parallel relays, one pollutes and one floods",
        _PARALLEL,
        50,
        attacks={"r1": "pollute", "r2": "flood"},
    ),
    "mesh-pollute": _mesh(50, "pollute"),
    "mesh-flood": _mesh(50, "flood"),
    # Eight daemons can be short of CPU at 50 Mbit/s; these show the protocol's share alone.
    "mesh-slow-pollute": _mesh(20, "pollute"),
    "mesh-slow-flood": _mesh(20, "flood"),
    "unequal": Case("3 paths of 80, 40 and 10 Mbit/s", Layout("unequal"), 130),
    "butterfly": Case("butterfly, to each of two sinks", Layout("butterfly"), 40),
    "undeclared": Case(
        "2 hops, 5% loss on each, no rate declared",
        Layout("undeclared", rate=50 * MBIT, loss=0.05),
        47.5,
    ),
    "long-haul": Case("2 hops, 100 ms round trip", Layout("long-haul", round_trip=0.1), 50),
}


def measure(case: Case, run: Run) -> Cell:
    size, timing = send(case, replace(run, version=2))
    return case.cell(size / timing.wall)


def send(case: Case, run: Run) -> tuple[int, Timing]:
    """The size of the file, and how long it took."""
    with testbed(case.layout, run) as (rig, _):
        rig.start_relays(case.attacks, case.dead)
        rig.start_sinks()
        size = case.file_bytes(run)
        timing = rig.send(make_sample(rig.space.folder / "sample", size), run.timeout)
        if case.attacks:
            rig.check_polluted()
        return size, timing
