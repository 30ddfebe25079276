"""How a node shares a stage between outgoing links that are faster or slower than planned.

A node goes at the pace of its fastest link. A link that falls behind gets fewer packets, so a slow
or lying neighbour costs the others nothing. Only a link that is the best way to some sink is never
cut short; the source's window waits for it instead.
"""

from math import ceil

from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.link.scheduler import PacketSource
from rrnc_net.protocol.plan import NodePlan

_LAG_SECONDS = 0.100  # how far a link may fall behind the best one
_BLOCK_SECONDS = 0.100  # of backlog, at which a relay asks an upstream to pause
_BLOCK_BYTES = 2 << 20
_REFILL_SECONDS = 0.030  # of backlog, under which the source makes a stage; the longest poll


class Fanout:
    def __init__(self, links: Links, plan: NodePlan, receivers: tuple[str, ...]) -> None:
        self._stats = links.stats.links
        self._senders = {name: links.senders[name] for name in receivers}
        self._ways = plan.ways(receivers)

    def trim(self, source: PacketSource, counts: dict[str, int]) -> dict[str, int]:
        """Of the long packets that each link is due, those that it can send in good time."""
        if len(self._senders) == 1:
            return counts
        frame = source.frame
        finish = {
            name: (sender.queue.backlog + count * frame) / sender.controller.rate
            for name, count in counts.items()
            if (sender := self._senders[name]).responsive
        }
        horizon = dict.fromkeys(finish, 0.0)
        for way in self._ways:
            usable = [name for name in way if name in finish]
            moving = [name for name in usable if not self._senders[name].blocked]
            best = min((finish[name] for name in moving or usable), default=0.0)
            for name in usable:
                horizon[name] = max(horizon[name], best + _LAG_SECONDS)
        kept = {}
        for name, count in counts.items():
            sender = self._senders[name]
            if name in horizon:
                fitting = ceil(
                    (horizon[name] * sender.controller.rate - sender.queue.backlog) / frame
                )
            else:
                fitting = 0 if sender.queue.backlog else 1  # enough to keep it probing
            kept[name] = max(0, min(count, fitting))
            if kept[name] < count:
                self._stats[name].drops["link-behind"] += count - kept[name]
        return kept

    def congested(self, upstream: str, blocking: bool) -> bool:
        """Whether even the fastest link has a long backlog from this upstream."""
        senders = self._senders.values()
        live = [sender for sender in senders if sender.responsive] or senders
        moving = [sender for sender in live if not sender.blocked] or live
        scale = 0.75 if blocking else 1.0  # so that the request does not flap
        return all(
            sender.queue.backlog_of(upstream)
            > scale * min(_BLOCK_SECONDS * sender.controller.rate, _BLOCK_BYTES)
            for sender in moving
        )

    def writable(self) -> bool:
        """Whether some link is about to run out of packets to send."""
        return any(
            not sender.blocked and sender.queue.backlog <= sender.controller.rate * _REFILL_SECONDS
            if sender.responsive
            else sender.drained  # only packets to send keep a link probing
            for sender in self._senders.values()
        )
