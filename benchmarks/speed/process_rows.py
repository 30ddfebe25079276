"""The rows that are measured with processes. Each names its contenders, and then reports."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from benchmarks.harness.data import MB
from benchmarks.harness.processes import NoResult
from benchmarks.harness.report import Cell, Report
from benchmarks.speed.contenders import Arena, Contender, Quinn, StartUp, Transfer
from benchmarks.speed.lines import FOOTPRINT, SWEEP, Comparison
from rrnc_net.network.model import Model

_ROLES = ("source", "relay", "sink")
_GENERATION_SIZES = (16, 32, 64, 128, 256)
_JUMBO_MTU = 9000


class Sizes(NamedTuple):
    main: int
    short: int
    huge: int


class Row(NamedTuple):
    contenders: Sequence[Contender]
    report: Callable[[Report, str, Arena], None]
    repeated: bool = True


def rows(sizes: Sizes) -> dict[str, Row]:
    main, short, quinn = Transfer(sizes.main), Transfer(sizes.short), Quinn(sizes.main)
    three, direct = replace(short, relays=3), replace(main, relays=0)
    sweep = {f"generation_size = {b}": replace(short, generation_size=b) for b in _GENERATION_SIZES}
    jumbo = {f"mtu = {_JUMBO_MTU}": replace(short, mtu=_JUMBO_MTU)}
    memory = [main, Transfer(sizes.huge)]
    return {
        "direct": _versus(Comparison("file to file, no relay", "quinn"), direct, quinn),
        "relay": _versus(Comparison("through one relay", "quinn, no relay"), main, quinn),
        "cpu": Row([main], partial(_cpu, main)),
        "no-offload": _versus(
            Comparison("one relay, GSO and GRO off", "both on", as_share=True),
            replace(short, offload=False),
            short,
        ),
        "pollution": _versus(
            Comparison("3 parallel relays, one polluting", "all honest", as_share=True),
            replace(three, polluted=True),
            three,
        ),
        "shared-secret": _versus(
            Comparison("one relay, shared-secret", "secret-channel", as_share=True),
            replace(short, model=Model.SHARED_SECRET),
            short,
        ),
        "version-1": _versus(
            Comparison("one relay, version 1", "version 2", as_share=True),
            replace(short, version=1),
            short,
        ),
        "generation-size": Row([short, *sweep.values()], partial(_sweep, sweep, short)),
        "jumbo": Row([short, *jumbo.values()], partial(_sweep, jumbo, short)),
        "start-up": Row([StartUp()], _start_up),
        "memory": Row(memory, partial(_memory, memory), repeated=False),
    }


def _versus(line: Comparison, ours: Transfer, theirs: Contender) -> Row:
    # Start-up counts against us beside a peer; between two runs of ours it would blur the gap.
    clock = "transfer" if line.as_share else "wall"

    def add(report: Report, row: str, arena: Arena) -> None:
        speeds = partial(arena.median, ours, clock), partial(arena.median, theirs, "transfer")
        line.add(report, row, *speeds)

    return Row([ours, theirs], add)


def _sweep(
    settings: dict[str, Transfer], default: Transfer, report: Report, row: str, arena: Arena
) -> None:
    for label, transfer in settings.items():
        try:
            speed = arena.median(transfer, "transfer")
            share = f"{speed / arena.median(default, 'transfer'):.0%}"
            cell = Cell(f"{speed:,.1f}", speed)
        except NoResult as error:
            cell, share = report.failure(error), ""
        report.add(SWEEP, row, label, {"MB/s": cell, "against the default": share})


def _cpu(transfer: Transfer, report: Report, row: str, arena: Arena) -> None:
    try:
        cells = {role: Cell(f"{arena.median(transfer, f'{role} cpu'):.0f} MB") for role in _ROLES}
    except NoResult as error:
        cells = dict.fromkeys(_ROLES, report.failure(error))
    report.add(FOOTPRINT, row, "carried in a second of CPU time", cells)


def _start_up(report: Report, row: str, arena: Arena) -> None:
    def timed(figure: str, prefix: str = "") -> Cell:
        try:
            seconds = arena.median(StartUp(), figure)
        except NoResult as error:
            return report.failure(error)
        return Cell(f"{prefix}{seconds:.2f} s")

    daemons = {role: timed(role) for role in _ROLES}
    floor = timed("imports", "the needed imports: ")
    report.add(FOOTPRINT, row, "start-up", {**daemons, "other": floor})
    report.add(FOOTPRINT, row, "`rrnc --help`", {"other": timed("help")})


def _memory(transfers: Sequence[Transfer], report: Report, row: str, arena: Arena) -> None:
    def peak(transfer: Transfer, role: str) -> Cell:
        try:
            most = max(arena.values(transfer, role))
        except NoResult as error:
            return report.failure(error)
        return Cell(f"{most:.0f} MB")

    for label, transfer in zip(("peak memory", "peak memory, long file"), transfers, strict=True):
        cells: dict[str, Cell | str] = {role: peak(transfer, role) for role in _ROLES}
        cells["other"] = f"a file of {transfer.size / MB:,g} MB"
        report.add(FOOTPRINT, row, label, cells)
