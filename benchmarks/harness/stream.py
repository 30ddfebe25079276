"""A transfer from standard input to standard output, with the time of every arrival."""

import bisect
import contextlib
import fcntl
import os
import threading
import time
from collections.abc import Iterable

from blake3 import blake3

from benchmarks.harness.data import blocks
from benchmarks.harness.processes import START_SECONDS, NoResult
from benchmarks.harness.rig import Rig, wait_up

_PIPE_BYTES = 1 << 20


def endless(block_bytes: int = 1 << 16) -> Iterable[bytes]:
    return blocks(1 << 60, block_bytes)


class Stream:
    """Starts the sink and the source, and feeds `data`, a block each `interval` at most."""

    def __init__(self, rig: Rig, data: Iterable[bytes], interval: float = 0.0) -> None:
        self._rig = rig
        self.writes: list[tuple[float, int]] = []  # a time, and the bytes up to then
        self.arrivals = [(0.0, 0)]
        self._sent, self._received = blake3(), blake3()
        self._enough = threading.Event()
        with contextlib.ExitStack() as theirs:
            read_end, stdout = os.pipe()
            stdin, write_end = os.pipe()
            for end in stdin, stdout:
                theirs.callback(os.close, end)
                fcntl.fcntl(end, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
            self._sink = rig.start(rig.network.sinks[0], "--out", "-", "--once", stdout=stdout)
            rig.wait_up()
            self._source = rig.start(rig.network.source, "-", "--json", stdin=stdin)
        wait_up(self._source)
        self._reader = threading.Thread(target=self._read, args=[read_end], daemon=True)
        self._reader.start()
        threading.Thread(target=self._write, args=[write_end, data, interval], daemon=True).start()
        self._source.wait_until(lambda: self.arrivals[-1][1])

    def rate(self, start: float, end: float) -> float:
        """The bytes a second that arrived between these times."""
        return (self._arrived_by(end) - self._arrived_by(start)) / (end - start)

    def arrival_of(self, position: int) -> float:
        return self.arrivals[bisect.bisect_left(self.arrivals, position, key=lambda a: a[1])][0]

    def catch_up(self) -> None:
        """Wait for the arrival of all that has been written so far."""
        position = self.writes[-1][1]
        self._source.wait_until(lambda: self.arrivals[-1][1] >= position)

    def end(self) -> None:
        """Close the input early, and check what was sent."""
        self._enough.set()
        self.finish(START_SECONDS)

    def finish(self, timeout: float) -> float:
        """Wait for the end of the data, check it, and return the source's wall time."""
        wall = self._source.finish(timeout)
        self._sink.finish(START_SECONDS)
        self._reader.join()
        self._rig.check_relays()
        if self._sent.digest() != self._received.digest():
            raise NoResult("WRONG BYTES in the stream")
        return wall

    def _arrived_by(self, moment: float) -> int:
        return self.arrivals[bisect.bisect(self.arrivals, moment, key=lambda a: a[0]) - 1][1]

    def _write(self, write_end: int, data: Iterable[bytes], interval: float) -> None:
        position = 0
        with contextlib.suppress(BrokenPipeError), open(write_end, "wb") as pipe:
            for block in data:
                position += len(block)
                self._sent.update(block)
                self.writes.append((time.monotonic(), position))
                pipe.write(block)
                pipe.flush()
                if self._enough.wait(interval):
                    break

    def _read(self, read_end: int) -> None:
        buffer = memoryview(bytearray(_PIPE_BYTES))
        with open(read_end, "rb", buffering=0) as pipe:
            while count := pipe.readinto(buffer):
                self.arrivals.append((time.monotonic(), self.arrivals[-1][1] + count))
                self._received.update(buffer[:count])
