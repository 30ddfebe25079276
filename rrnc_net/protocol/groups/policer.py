"""Holds each upstream to its planned part of each outgoing link, where rates are declared.

An upstream can invent groups, and choose their size and phase so that they crowd a few links. Only
the first honest relay can tell whose they are: the next would have to trim genuine stages too.
"""

from collections.abc import Mapping
from math import inf

from rrnc_net.protocol.plan import NodePlan

_RATE_GAIN = 1.1  # quotas are rounded up
_BURST_SECONDS = 1.0  # a link that was down or blocked catches up


class Policer:
    """A token bucket for each upstream and downstream, kept as the time at which it refills."""

    def __init__(self, plan: NodePlan) -> None:
        self._rates = {
            (up, down): _RATE_GAIN * rate
            for up in plan.upstreams
            for down in plan.downstreams
            if (rate := plan.passing_bytes_per_second(up, down))
        }
        self._paid_until: dict[tuple[str, str], float] = {}

    def allows(self, now: float, parts: Mapping[str, int], downstream: str, size: int) -> bool:
        """Charge these upstreams for `size` bytes, unless all of them have overspent."""
        keys = [(name, downstream) for name in parts]
        if all(key in self._rates and self._paid_until.get(key, now) > now for key in keys):
            return False
        whole = sum(parts.values())
        for key, part in zip(keys, parts.values(), strict=True):
            if rate := self._rates.get(key):
                paid = max(self._paid_until.get(key, -inf), now - _BURST_SECONDS)
                self._paid_until[key] = min(paid + size * part / whole / rate, now + _BURST_SECONDS)
        return True
