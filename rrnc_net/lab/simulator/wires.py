"""One direction of a simulated link: a bottleneck with a queue, then delay and faults."""

import random
from dataclasses import dataclass, replace

from rrnc_net.field import Matrix
from rrnc_net.lab.simulator.capacity import Steady, Traced
from rrnc_net.lab.simulator.traffic import Traffic
from rrnc_net.protocol.wire import FRAME_OVERHEAD_BYTES

DEFAULT_RATE = 100_000_000
_LEAST_QUEUE_BYTES = 32 * 1024
_IP_AND_UDP_BYTES = 28

Parcel = tuple[list[float], Matrix]  # datagrams, and the rising times at which they arrive


@dataclass(frozen=True)
class Conditions:
    rate: float | None = None  # bit/s; by default the declared rate, or 100 Mbit/s
    delay: float = 0.0002  # one way, in seconds
    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0  # the share of datagrams that come `reordering_delay` late
    reordering_delay: float = 0.003
    queue: float = 0.050  # seconds of traffic that the bottleneck holds, but at least 32 KiB
    mtu: int | None = None  # larger IP packets vanish
    trace: tuple[float, ...] = ()  # in place of `rate`: kbit/s for each 100 ms, repeated
    queue_bytes: int | None = None  # in place of `queue`; it includes the frame being sent

    def capacity(self, declared: int | None) -> Steady | Traced:
        return Traced(self.trace) if self.trace else Steady(self.rate or declared or DEFAULT_RATE)


class Wire:
    def __init__(self, conditions: Conditions, declared: int | None, seed: int) -> None:
        self._declared = declared
        self._draw = random.Random(seed).random
        self._free_at = 0.0
        self._traffic = Traffic()  # as it will be once the queue is empty
        self._set(conditions)

    def change(self, now: float, conditions: Conditions) -> None:
        """What is queued already leaves as it would have."""
        before = self._capacity.bytes_by(now)
        self._set(conditions)
        self._traffic.capacity_bytes += before - self._capacity.bytes_by(now)

    def traffic(self, now: float) -> Traffic:
        """The counters from time 0 until now."""
        total = self._traffic
        return replace(
            total,
            capacity_bytes=total.capacity_bytes + self._capacity.bytes_by(now),
            carried_bytes=max(0.0, total.carried_bytes - self._backlog(now)),
            waits=total.waits.copy(),
        )

    def carry(self, now: float, batch: Matrix) -> list[Parcel]:
        """What comes out at the far end, and when."""
        conditions, traffic = self.conditions, self._traffic
        count, length = batch.shape
        size = length + FRAME_OVERHEAD_BYTES
        if conditions.mtu is not None and length + _IP_AND_UDP_BYTES > conditions.mtu:
            traffic.lost_bytes += count * size
            return []
        fitting = max(0, int((self._queue_bytes - self._backlog(now)) // size))
        if fitting < count:
            traffic.dropped_bytes += (count - fitting) * size
            count, batch = fitting, batch[:fitting]
        if not count:
            return []
        start = max(self._free_at, now)
        departures = self._capacity.departures(start, size, count)
        self._free_at = departures[-1]
        traffic.carried_bytes += count * size
        times, waits, delay = [], traffic.waits, conditions.delay
        for departure in departures:
            waits[round((start - now) * 1000)] += 1
            times.append(departure + delay)
            start = departure
        if conditions.loss or conditions.duplication or conditions.reordering:
            return self._disturb(times, batch, size)
        return [(times, batch)]

    def _set(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._capacity = conditions.capacity(self._declared)
        self._queue_bytes = max(conditions.queue * self._capacity.mean, _LEAST_QUEUE_BYTES)
        if conditions.queue_bytes is not None:
            self._queue_bytes = conditions.queue_bytes
        if not self._capacity.mean:  # nothing would ever leave
            self._queue_bytes = 0

    def _backlog(self, now: float) -> float:
        if self._free_at <= now:
            return 0.0
        # Rounded, so that a queue of exactly two frames takes two.
        return round(self._capacity.bytes_by(self._free_at) - self._capacity.bytes_by(now))

    def _disturb(self, times: list[float], batch: Matrix, size: int) -> list[Parcel]:
        conditions, draw = self.conditions, self._draw
        rows = [row for row in range(len(times)) if draw() >= conditions.loss]
        self._traffic.lost_bytes += (len(times) - len(rows)) * size
        if len(rows) == len(times) and not (conditions.duplication or conditions.reordering):
            return [(times, batch)]
        prompt: list[int] = []
        late: list[int] = []
        for row in rows:
            for _ in range(1 + (draw() < conditions.duplication)):
                (late if draw() < conditions.reordering else prompt).append(row)
        return [
            ([times[row] + extra for row in chosen], batch.take(chosen, axis=0))
            for chosen, extra in ((prompt, 0.0), (late, conditions.reordering_delay))
            if chosen
        ]
