"""The rows that are measured inside this process."""

from collections.abc import Callable

from benchmarks import kernels
from benchmarks.harness.processes import Missing
from benchmarks.harness.report import Report
from benchmarks.speed import decoding
from benchmarks.speed.lines import KERNELS, Comparison
from rrnc_net import field

_TURN_SECONDS = 0.1
_ISAL = "ISA-L"


def _speed(speeds: dict[str, float], name: str) -> Callable[[], float]:
    def look_up() -> float:
        if name not in speeds:
            raise Missing(name.rpartition(", ")[2])
        return speeds[name]

    return look_up


def encode(report: Report, repeats: int) -> None:
    speeds = dict(kernels.measure(repeats, _TURN_SECONDS))
    # Both use the same instructions: Debian's ISA-L has no GFNI kernel.
    if "avx2" in field.available_kernels():
        for operation in kernels.ROW_BYTES:
            pair = (_speed(speeds, f"{operation}, {name}") for name in ("avx2", f"{_ISAL} AVX2"))
            Comparison(f"{operation}, both with AVX2", _ISAL).add(report, "encode", *pair)
    for name in dict.fromkeys([*(key.partition(", ")[2] for key in speeds), _ISAL]):
        found = {c: speeds.get(c.replace("MB/s", name)) for c in KERNELS.columns[1:]}
        blank = "" if any(found.values()) else "missing"
        cells = {column: f"{speed:,.1f}" if speed else blank for column, speed in found.items()}
        report.add(KERNELS, "encode", name, cells)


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
