"""Ordinary input at its extremes, through one relay."""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.endurance.rows import MEMORY, Cells, Settings, peaks
from benchmarks.harness.data import MB, blocks
from benchmarks.harness.processes import START_SECONDS, Workspace
from benchmarks.harness.rig import Rig, on_loopback
from benchmarks.harness.stream import Stream
from rrnc_net.network.shapes import layered

_DRIP_BYTES, _DRIP_INTERVAL = 80, 0.25
_SLOWEST = 10  # MB/s, below which the long stream is given up


@contextmanager
def _one_relay(settings: Settings) -> Iterator[Rig]:
    with Workspace() as space:
        rig = Rig(space, on_loopback(layered([1], model=settings.model)), verbose=settings.verbose)
        rig.start_relays()
        yield rig


def long_stream(settings: Settings) -> Cells:
    size = settings.stream_size
    with _one_relay(settings) as rig:
        stream = Stream(rig, blocks(size * MB))
        deadline = time.monotonic() + START_SECONDS + size / _SLOWEST
        source = rig.daemons["source"]
        while source.running and time.monotonic() < deadline:
            if stream.arrivals[-1][1] >= size * MB / 4:
                break
            time.sleep(0.05)
        early = {name: daemon.peak_bytes for name, daemon in rig.daemons.items()}
        wall = stream.finish(max(0.0, deadline - time.monotonic()))
    growth = max(daemon.peak_bytes - early[name] for name, daemon in rig.daemons.items()) / MB
    result = f"{size * MB / 2**30:.2f} GiB at {size / wall:.0f} MB/s; growth {growth:.0f} MB"
    return {"result": result, MEMORY: peaks(rig)}


def trickle(settings: Settings) -> Cells:
    with _one_relay(settings) as rig:
        # Not timed: the first block waits for the handshake, and the end could hurry the last.
        data = blocks((settings.drips + 2) * _DRIP_BYTES, _DRIP_BYTES)
        stream = Stream(rig, data, _DRIP_INTERVAL)
        stream.finish(START_SECONDS + settings.drips * _DRIP_INTERVAL)
    delays = [1000 * (stream.arrival_of(end) - written) for written, end in stream.writes[1:-1]]
    text = (
        f"{len(delays)} writes: median {statistics.median(delays):.0f}, most {max(delays):.0f} ms"
    )
    return {"result": text, MEMORY: peaks(rig)}
