"""The speed of each GF(2^8) kernel, beside ISA-L, galois and the CPU's limit.

Every contender multiplies a generation of 64 packets by dense coefficients that change with each
call, and is credited with the bytes that it outputs. Run it alone: python -m benchmarks.kernels
"""

import ctypes
import itertools
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrnc_net import field
from rrnc_net.field import Matrix

PACKETS = 64
ROW_BYTES = {"encode": 1344, "recode": 1408}
HEADER_BYTES = 38  # outputs land behind a packet's header, so they are unaligned
# For each of our kernels, ISA-L's with the same instructions. Those with GFNI came in 2.31.
ISAL_KERNELS = {
    "gfni-avx512": "avx512_gfni",
    "gfni-avx2": "avx2_gfni",
    "avx512": "avx512",
    "avx2": "avx2",
}
ISAL_TABLE_BYTES = 32  # for each coefficient
PROBE_ROUNDS = 100_000

Step = Callable[[], float]  # does some work, and returns the bytes of output
Product = Callable[[Matrix], object]  # multiplies a generation by these coefficients


class Row(NamedTuple):
    name: str
    megabytes_per_second: float


def measure(rounds: int = 7, seconds: float = 0.05) -> list[Row]:
    """Median speeds, named as "encode, avx2", "recode, ISA-L avx2" and "CPU limit, avx2"."""
    steps = {}
    for operation, row_bytes in ROW_BYTES.items():
        steps |= {f"{operation}, {name}": step for name, step in _product_steps(row_bytes).items()}
    steps |= {f"CPU limit, {name}": step for name, step in _limit_steps().items()}
    return medians(steps, rounds, seconds)


def medians(steps: dict[str, Step], rounds: int, seconds: float) -> list[Row]:
    """Each round gives every step `seconds` in turn, so that a busy spell slows all alike."""
    for step in steps.values():
        step()  # galois compiles on first use
    speeds = [[_speed(step, seconds) for step in steps.values()] for _ in range(rounds)]
    middles = map(statistics.median, zip(*speeds, strict=True))
    return [Row(*pair) for pair in zip(steps, middles, strict=True)]


def _speed(step: Step, seconds: float) -> float:
    """MB/s by this thread's CPU time, which leaves out the turns of other processes."""
    output = 0.0
    start, deadline = time.thread_time(), time.perf_counter() + seconds
    while not output or time.perf_counter() < deadline:
        output += step()
    return output / (time.thread_time() - start) / 1e6


def _product_steps(row_bytes: int) -> dict[str, Step]:
    rng = np.random.default_rng(0)
    packets = rng.integers(0, 256, (PACKETS, row_bytes), np.uint8)
    out = np.empty((PACKETS, HEADER_BYTES + row_bytes), np.uint8)[:, HEADER_BYTES:]
    coefficients = list(rng.integers(1, 256, (64, PACKETS, PACKETS), np.uint8))

    def step_of(product: Product) -> Step:
        fresh = itertools.cycle(coefficients)

        def step() -> float:
            product(next(fresh))
            return out.size

        return step

    products = {name: _ours(name, packets, out) for name in field.available_kernels()}
    products |= _isal(packets, out)
    products["galois"] = _galois(packets)
    return {name: step_of(product) for name, product in products.items()}


def _ours(name: str, packets: Matrix, out: Matrix) -> Product:
    matmul = field.get_kernel(name).matmul
    return lambda coefficients: matmul(coefficients, packets, out)


def _galois(packets: Matrix) -> Product:
    import galois

    gf = galois.GF(2**8, irreducible_poly=0x11B)
    generation = gf(packets)
    return lambda coefficients: coefficients.view(gf) @ generation


def _isal(packets: Matrix, out: Matrix) -> dict[str, Product]:
    """ISA-L's polynomial is 0x11D, so its bytes differ from ours; the work is the same."""
    try:
        library = ctypes.CDLL("libisal.so.2")
    except OSError:
        print("ISA-L is left out: libisal is not installed", file=sys.stderr)
        return {}
    tables = ctypes.create_string_buffer(ISAL_TABLE_BYTES * PACKETS * PACKETS)
    sources, targets = _row_pointers(packets), _row_pointers(out)

    plain = getattr(library, "ec_init_tables_base", library.ec_init_tables)

    def product_of(kernel: str) -> Product:
        prepare = library.ec_init_tables_gfni if "gfni" in kernel else plain
        encode = getattr(library, f"ec_encode_data_{kernel}")

        def product(coefficients: Matrix) -> None:
            prepare(PACKETS, PACKETS, coefficients.tobytes(), tables)
            encode(packets.shape[1], PACKETS, PACKETS, tables, sources, targets)

        return product

    return {
        f"ISA-L {ours}": product_of(theirs)
        for ours, theirs in ISAL_KERNELS.items()
        if ours in field.available_kernels() and hasattr(library, f"ec_encode_data_{theirs}")
    }


def _row_pointers(matrix: Matrix) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(matrix))(*(row.ctypes.data for row in matrix))


def _limit_steps() -> dict[str, Step]:
    """The output if a kernel's multiply or shuffle instructions were all that it had to run.

    A kernel that replaces shuffles by tables of sums is not bound by this.
    """
    source = Path(__file__).with_name("kernel_probe.c")
    compiler = shlex.split(os.environ.get("CC", "cc"))
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "probe.so"))
        try:
            subprocess.run([*compiler, "-O2", "-shared", "-fPIC", source, "-o", path], check=True)
            library = ctypes.CDLL(path)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"The CPU's limit is left out: {error}", file=sys.stderr)
            return {}
    probes = {n: getattr(library, n.replace("-", "_"), None) for n in field.available_kernels()}
    for probe in filter(None, probes.values()):
        probe.argtypes, probe.restype = [ctypes.c_int64], ctypes.c_int64

    def step_of(probe: Callable[[int], int]) -> Step:
        return lambda: probe(PROBE_ROUNDS) / PACKETS

    return {name: step_of(probe) for name, probe in probes.items() if probe}


if __name__ == "__main__":
    for name, speed in measure():
        print(f"{name:26}{speed:9.1f} MB/s")
