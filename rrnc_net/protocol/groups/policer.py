"""Holds each upstream to its planned part of each outgoing link, where the plan has a rate.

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

    def __init__(self) -> None:
        self._paid_until: dict[tuple[str, str], float] = {}

    def allows(
        self, now: float, plan: NodePlan, parts: Mapping[str, int], downstream: str, size: int
    ) -> bool:
        """Charge these upstreams for `size` bytes, unless all of them have overspent."""
        keys, rates = [(name, downstream) for name in parts], plan.passing_rates
        if all(key in rates and self._paid_until.get(key, now) > now for key in keys):
            return False
        whole = _RATE_GAIN * sum(parts.values())
        for key, part in zip(keys, parts.values(), strict=True):
            if rate := rates.get(key):
                paid = max(self._paid_until.get(key, -inf), now - _BURST_SECONDS)
                self._paid_until[key] = min(paid + size * part / whole / rate, now + _BURST_SECONDS)
        return True
