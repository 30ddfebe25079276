"""The rows that are measured inside this process."""

from collections.abc import Callable

from benchmarks import kernels
from benchmarks.harness.processes import Missing
from benchmarks.harness.report import Report
from benchmarks.speed import decoding
from benchmarks.speed.lines import KERNELS, Comparison
from rrnc_net import field

_TURN_SECONDS = 0.1


def _speed(speeds: dict[str, float], name: str) -> Callable[[], float]:
    def look_up() -> float:
        if name not in speeds:
            raise Missing(name.rpartition(", ")[2])
        return speeds[name]

    return look_up


def encode(report: Report, repeats: int) -> None:
    speeds = dict(kernels.measure(repeats, _TURN_SECONDS))
    for name in [*field.available_kernels(), "galois"]:
        cells = {}
        for operation in kernels.ROW_BYTES:
            ours, theirs = speeds[f"{operation}, {name}"], speeds.get(f"{operation}, ISA-L {name}")
            cells[f"{operation}, MB/s"] = f"{ours:,.0f}"
            if theirs:
                cells[f"ISA-L's {operation}"] = f"{theirs:,.0f} ({ours / theirs:.2f} x)"
        if limit := speeds.get(f"CPU limit, {name}"):
            cells["CPU limit"] = f"{limit:,.0f}"
        report.add(KERNELS, "encode", name, cells)
    fastest = field.available_kernels()[0]
    pair = (_speed(speeds, f"recode, {name}") for name in (fastest, f"ISA-L {fastest}"))
    Comparison(f"recode, both with {fastest}", "ISA-L").add(report, "encode", *pair)


def decode(report: Report, repeats: int) -> None:
    speeds = dict(kernels.medians(decoding.steps(), repeats, 3 * _TURN_SECONDS))
    rival = "raptorq, a quarter lost"
    lines = {
        "clean": Comparison("decode, verify and decrypt a clean generation", rival),
        "dirty": Comparison(
            f"decode with every packet polluted, junk of rank {decoding.DIRTY_RANK}", rival
        ),
    }
    for name, line in lines.items():
        line.add(report, "decode", _speed(speeds, name), _speed(speeds, "raptorq"))


ROWS = {"encode": encode, "decode": decode}
