"""One direction of a simulated link: a bottleneck with a queue, then delay and faults."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rrnc_net.field import Matrix
from rrnc_net.protocol.wire import FRAME_OVERHEAD_BYTES

DEFAULT_RATE = 100_000_000
_BUNCH_SECONDS = 0.002  # datagrams that arrive this close together are read as one batch
_LEAST_QUEUE_BYTES = 32 * 1024


@dataclass(frozen=True)
class Conditions:
    rate: float | None = None  # bit/s; by default the declared rate, or 100 Mbit/s
    delay: float = 0.0002  # one way, in seconds
    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0  # the share of datagrams that come `reordering_delay` late
    reordering_delay: float = 0.003
    queue: float = 0.050  # seconds of traffic that wait at the bottleneck before it drops
    mtu: int | None = None  # larger IP packets vanish


class Wire:
    def __init__(self, conditions: Conditions, declared: int | None, seed: int) -> None:
        self.conditions = conditions
        self._declared = declared or DEFAULT_RATE
        self._random = np.random.default_rng(seed)
        self._free_at = 0.0

    def carry(self, now: float, batch: Matrix) -> Iterator[tuple[float, Matrix]]:
        """What comes out at the far end, and when."""
        conditions, length = self.conditions, batch.shape[1]
        if conditions.mtu is not None and length + 28 > conditions.mtu:
            return
        rate = (conditions.rate or self._declared) / 8
        each = (length + FRAME_OVERHEAD_BYTES) / rate
        self._free_at = max(self._free_at, now)
        room = max(conditions.queue, _LEAST_QUEUE_BYTES / rate) - (self._free_at - now)
        batch = batch[: max(0, int(room / each))]
        step = max(1, int(_BUNCH_SECONDS / each))
        for start in range(0, len(batch), step):
            bunch = batch[start : start + step]
            self._free_at += len(bunch) * each
            yield from self._disturb(self._free_at + conditions.delay, bunch)

    def _disturb(self, at: float, bunch: Matrix) -> Iterator[tuple[float, Matrix]]:
        conditions, draw = self.conditions, self._random.random
        if conditions.loss:
            bunch = bunch[draw(len(bunch)) >= conditions.loss]
        if conditions.duplication:
            bunch = bunch.repeat(1 + (draw(len(bunch)) < conditions.duplication), axis=0)
        if conditions.reordering and (late := draw(len(bunch)) < conditions.reordering).any():
            yield at + conditions.reordering_delay, bunch[late]
            bunch = bunch[~late]
        if len(bunch):
            yield at, bunch
