"""How a node shares a stage between outgoing links that are faster or slower than planned.

A node goes at the pace of its fastest link. A link that falls behind gets fewer packets, so a slow
or lying neighbour costs the others nothing. Only a link that is the best way to some sink is never
cut short; the source's window waits for it instead.
"""

from math import ceil

from rrnc_net.protocol.links import Links
from rrnc_net.protocol.queue import Supply

_LAG = 0.100  # how far a link may fall behind the best one
_HOLD_SECONDS = 0.100  # of backlog, at which a relay asks an upstream to pause
_HOLD_BYTES = 2 << 20
_REFILL_SECONDS = 0.030  # of backlog, under which the source makes a stage; a daemon's slowest beat


class Fanout:
    def __init__(self, links: Links, receivers: tuple[str, ...]) -> None:
        self._stats = links.stats.links
        self._outlets = {name: links.outlets[name] for name in receivers}
        below = {name: links.network.below(name) for name in receivers}
        self._ways = {
            tuple(name for name in receivers if sink in below[name]) for sink in links.network.sinks
        }

    def trim(self, supply: Supply, counts: dict[str, int]) -> dict[str, int]:
        """Of the long packets that each link is due, those that it can send in good time."""
        if len(self._outlets) == 1:
            return counts
        frame = supply.frame
        finish = {
            name: (outlet.queue.backlog + count * frame) / outlet.pacer.rate
            for name, count in counts.items()
            if (outlet := self._outlets[name]).responsive
        }
        horizon = dict.fromkeys(finish, 0.0)
        for way in self._ways:
            usable = [name for name in way if name in finish]
            moving = [name for name in usable if not self._outlets[name].held]
            best = min((finish[name] for name in moving or usable), default=0.0)
            for name in usable:
                horizon[name] = max(horizon[name], best + _LAG)
        kept = {}
        for name, count in counts.items():
            outlet = self._outlets[name]
            if name in horizon:
                fitting = ceil((horizon[name] * outlet.pacer.rate - outlet.queue.backlog) / frame)
            else:
                fitting = 0 if outlet.queue.backlog else 1  # enough to keep it probing
            kept[name] = max(0, min(count, fitting))
            if kept[name] < count:
                self._stats[name].drops["link-behind"] += count - kept[name]
        return kept

    def congested(self, upstream: str, holding: bool) -> bool:
        """Whether even the fastest link has a long backlog from this upstream."""
        outlets = self._outlets.values()
        live = [outlet for outlet in outlets if outlet.responsive] or outlets
        moving = [outlet for outlet in live if not outlet.held] or live
        scale = 0.75 if holding else 1.0  # so that the request does not flap
        return all(
            outlet.queue.backlog_of(upstream)
            > scale * min(_HOLD_SECONDS * outlet.pacer.rate, _HOLD_BYTES)
            for outlet in moving
        )

    def hungry(self) -> bool:
        """Whether some link is about to run out of packets to send."""
        return any(
            not outlet.held and outlet.queue.backlog <= outlet.pacer.rate * _REFILL_SECONDS
            if outlet.responsive
            else outlet.drained  # only packets to send keep a link probing
            for outlet in self._outlets.values()
        )
