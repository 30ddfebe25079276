"""When a simulated node reads its links, and what it finds there.

It follows `daemon/udp/polling.py`: a node reads on arrival until traffic trickles in, and then
once in each polling interval, which serves its timers too.
"""

import heapq
import random
from bisect import bisect_right
from collections.abc import Callable
from itertools import count, groupby

import numpy as np

from rrnc_net import limits
from rrnc_net.daemon.udp import polling
from rrnc_net.field import Matrix
from rrnc_net.network.model import Network
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.secure.keypair import PathId

_WAKE_UP_SECONDS = 0.00025  # about what a daemon needs to wake, read and poll


def polling_interval(network: Network, name: str) -> float:
    """That of a daemon with full socket buffers and CPU to spare."""
    rates = [link.rate for link in network.links if name in (link.sender, link.receiver)]
    filling = limits.READ_BYTES / 2 / (max(filter(None, rates)) / 8) if all(rates) else 0.0
    return min(max(polling.SHORT_INTERVAL_SECONDS, filling), polling.USUAL_INTERVAL_SECONDS)


class Reader:
    def __init__(self, interval: float, seed: int) -> None:
        self._interval = interval
        self._draw = random.Random(seed).random
        self._parcels: list[tuple[float, int, PathId, list[float], Matrix]] = []
        self._order = count()
        self._read_at = -NEVER
        self._wake_ups = self._empty_reads = 0
        self.periodic = False
        self.is_interactive: Callable[[float], bool] = lambda _: False
        self.due = NEVER  # when to `read` next

    def expect(self, sender: PathId, times: list[float], batch: Matrix) -> bool:
        """Take datagrams that are on their way. Returns whether that moved `due` forward."""
        heapq.heappush(self._parcels, (times[0], next(self._order), sender, times, batch))
        if self.periodic or (due := self._on_arrival()) >= self.due:
            return False
        self.due = due
        return True

    def read(self, now: float) -> list[tuple[PathId, Matrix]]:
        """All that has arrived, with each neighbour's runs of one length joined."""
        batches = []
        for sender, pieces in self._arrived(now).items():
            if len(pieces) == 1:
                batches.append((sender, pieces[0]))
                continue
            for _, alike in groupby(pieces, lambda piece: piece.shape[1]):
                run = list(alike)
                batches.append((sender, np.concatenate(run) if len(run) > 1 else run[0]))
        self._plan(now, bool(batches))
        return batches

    def _arrived(self, now: float) -> dict[PathId, list[Matrix]]:
        parcels = self._parcels
        pieces: dict[PathId, list[Matrix]] = {}
        while parcels and parcels[0][0] <= now:
            _, order, sender, times, batch = heapq.heappop(parcels)
            if times[-1] > now:
                cut = bisect_right(times, now)
                heapq.heappush(parcels, (times[cut], order, sender, times[cut:], batch[cut:]))
                batch = batch[:cut]
            pieces.setdefault(sender, []).append(batch)
        return pieces

    def _plan(self, now: float, found: bool) -> None:
        if self.periodic:
            self._empty_reads = 0 if found else self._empty_reads + 1
            self.periodic = self._empty_reads < polling.EMPTY_POLLS
        else:
            self._wake_ups = self._wake_ups + 1 if now - self._read_at < self._interval else 0
            if self._wake_ups >= polling.TRICKLE_WAKE_UPS:
                self.periodic, self._wake_ups, self._empty_reads = True, 0, 0
        self._read_at = now
        self.periodic = self.periodic and not self.is_interactive(now)
        if self.periodic:  # real timers fire a little late, so no two nodes stay in step
            self.due = now + self._interval + 2 * _WAKE_UP_SECONDS * self._draw()
        else:
            self.due = self._on_arrival()

    def _on_arrival(self) -> float:
        if not self._parcels:
            return NEVER
        return max(self._parcels[0][0], self._read_at + _WAKE_UP_SECONDS)
