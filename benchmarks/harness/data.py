"""Files to send, and the check that they arrived exactly."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from benchmarks.harness.processes import NoResult

MB = 1_000_000

_BLOCK_BYTES = 1 << 20


class Sample(NamedTuple):
    path: Path
    size: int
    digest: bytes

    def check(self, copy: Path) -> None:
        if not copy.is_file():
            raise NoResult(f"{copy.name} did not arrive")
        if blake3().update_mmap(copy).digest() != self.digest:
            raise NoResult(f"WRONG BYTES in {copy.name}")

    def check_start(self, copy: Path) -> int:
        """How much of the file a copy holds, which may still be growing."""
        start = copy.read_bytes() if copy.exists() else b""
        with self.path.open("rb") as file:
            if file.read(len(start)) != start:
                raise NoResult(f"WRONG BYTES in {copy.name}")
        return len(start)


def blocks(size: int, block_bytes: int = _BLOCK_BYTES) -> Iterator[bytes]:
    """Noise, in blocks that are numbered so that none can pass for another."""
    noise = os.urandom(min(size, block_bytes))
    for start in range(0, size, block_bytes):
        yield (start.to_bytes(8) + noise[8:])[: size - start]


def make_sample(path: Path, size: int) -> Sample:
    if shutil.disk_usage(path.parent).free < 2.1 * size:
        raise NoResult(f"no room for two copies of {size / MB:,.0f} MB; set TMPDIR")
    digest = blake3()
    with path.open("wb") as file:
        for block in blocks(size):
            file.write(block)
            digest.update(block)
        file.flush()
        os.fsync(file.fileno())  # or its write-back would fall into the measurement
    return Sample(path, size, digest.digest())
