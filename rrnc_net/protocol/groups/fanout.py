"""How a node shares stages between links that are faster or slower than planned.

A link that cannot keep up is trimmed: it gets a steady fraction of what it is due, so a slow or
lying neighbour costs the others nothing, and a stage's yield at the sink is predictable. Links with
capacity to spare take on what was trimmed, as far as their quotas allow. The link that keeps up
best is trimmed last, or never. When even that falls behind, the node blocks its upstreams.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil, exp, inf

from rrnc_net import limits
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.lanes import Lane
from rrnc_net.protocol.link.scheduler import OWN
from rrnc_net.protocol.link.sender import LinkSender
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.wire import Group

_TARGET_BACKLOG_SECONDS = 0.05  # of a trimmed link; keeps it busy while a repair delays its input
# A steered pace suits every link, so a backlog is mostly a burst. Trimming it would waste what
# every bottleneck before this one has carried.
_STEERED_BACKLOG_SECONDS = 0.3
_AVERAGING_SECONDS = 1.0  # of the load and the service; a backlog is worked off in as long
_MAX_STEP_SECONDS = 0.25  # that one stage counts for, so that an average spans at least four
_MAX_ROUNDED_UP_PACKETS = 4  # that later stages have yet to make up for; a few small stages' worth
_BLOCK_SECONDS = 0.25  # of backlog; lasts until a report has gone up and packets have come down
_BLOCK_BYTES = 2 << 20  # or less, since large backlogs fall out of the CPU's cache
# A node that trims in place of blocking still blocks a load that no honest source would send.
_MIN_FRACTION = 1 / limits.STAGE_GENERATIONS
_LATE_BLOCK_GAIN = 4  # beyond any backlog that trimming is still working off


@dataclass(slots=True)
class _Load:
    """Sums that fade with time."""

    sender: LinkSender
    lane: Lane
    offered: dict[str, float] = field(default_factory=dict)  # bytes, by origin
    served: float = 0.0  # bytes
    busy: float = 0.0  # seconds
    remainder: float = 0.5  # packets, from rounding

    @property
    def rate(self) -> float:
        """What the link takes while it has a backlog. Until that is known, what it can carry."""
        return (self.served + self.sender.controller.rate * 1e-3) / (self.busy + 1e-3)

    def round(self, packets: float, least: int) -> int:
        if not self.sender.responsive:
            return int(not self.lane.queue.backlog)  # enough to keep it probing
        kept = max(
            int(packets + self.remainder), least * (self.remainder > -_MAX_ROUNDED_UP_PACKETS)
        )
        self.remainder += packets - kept
        return kept

    def writable(self, seconds: float) -> bool:
        backlog = self.lane.queue.backlog
        if not self.sender.responsive:
            return self.sender.idle  # only packets to send keep a link probing
        return not self.lane.blocked and backlog <= self.sender.controller.rate * seconds


class Fanout:
    def __init__(self, links: FlowLinks, plan: NodePlan) -> None:
        self._links, self._stats = links, links.stats.links
        self._generation_size = links.network.generation_size
        self._loads = {
            name: _Load(links.senders[name], links.lanes[name]) for name in plan.downstreams
        }
        self._elapsed, self._stage_at = 0.0, inf
        self.follow(plan)

    def follow(self, plan: NodePlan) -> None:
        self.plan = plan
        # A group's origin is its one upstream, which may have invented it, or else the node.
        self._weights = self._links.weights(plan.upstreams)
        self._only_ways = plan.only_ways()
        self._pushes_back = plan.pushes_back
        # Of each set of links, the best keeps at least this fraction.
        in_use = plan.in_use(plan.downstreams)
        self._ways = dict.fromkeys([*self._only_ways.values(), in_use], _MIN_FRACTION)
        if plan.pushes_back:
            self._ways[in_use] = 1.0

    def share(
        self,
        now: float,
        group: Group,
        due: Mapping[str, int],
        spare: Mapping[str, int],
        upstreams: Collection[str],
        begun: bool = False,
    ) -> Mapping[str, int]:
        """How many packets each link gets, for those that are `due`, and at most `spare` more.

        Call once for each stage, and again, as `begun`, for whatever a late upstream adds.
        """
        if len(self._loads) == 1 and self._pushes_back:
            return due
        self._fade(now)
        frame = self._links.node.slicing.frame_bytes(group)
        origin = next(iter(upstreams)) if len(upstreams) == 1 else OWN
        fractions = self._fractions(origin)
        trimmed = sum(count * max(0.0, 1 - fractions[name]) for name, count in due.items())
        shared = {}
        for name, count in due.items():
            load = self._loads[name]
            load.offered[origin] = load.offered.get(origin, 0.0) + count * frame
            packets = min(count * fractions[name], count + min(trimmed, spare.get(name, 0)))
            # A receiver waits for a link that sends nothing, and a further stage that is one
            # packet short costs another round trip.
            least = 0 if begun else ceil(packets) if group.size < self._generation_size else 1
            shared[name] = load.round(packets, least)
            if shared[name] < count:
                self._stats[name].drops["link-behind"] += count - shared[name]
        return shared

    def writable(self, routes: Iterable[int], seconds: float) -> bool:
        """Whether a link towards one of these sinks has less than this much to send."""
        names = (name for route in routes for name in self._only_ways[route])
        return any(self._loads[name].writable(seconds) for name in names)

    def congested(self, receivers: Sequence[str], upstream: str, blocking: bool) -> bool:
        """Whether even the best of the links to these has a long backlog from this upstream."""
        senders, lanes = self._links.senders, self._links.lanes
        live = [name for name in receivers if senders[name].responsive] or receivers
        gain = 1.0 if self._pushes_back else _LATE_BLOCK_GAIN
        gain *= 0.75 if blocking else 1.0  # so that the window does not flap
        return all(
            lanes[name].queue.backlog_of(upstream)
            > gain * min(_BLOCK_SECONDS * senders[name].controller.rate, _BLOCK_BYTES)
            for name in [name for name in live if not lanes[name].blocked] or live
        )

    def _fade(self, now: float) -> None:
        step, self._stage_at = max(0.0, now - self._stage_at), now
        kept = exp(-min(step, _MAX_STEP_SECONDS) / _AVERAGING_SECONDS)
        self._elapsed = (self._elapsed + step) * kept
        for load in self._loads.values():
            served, busy = load.lane.take_service(now)
            load.served, load.busy = (load.served + served) * kept, (load.busy + busy) * kept
            for origin in load.offered:
                load.offered[origin] *= kept

    def _fractions(self, origin: str) -> dict[str, float]:
        ratios = {name: self._ratio(load, origin) for name, load in self._loads.items()}
        fractions = dict(ratios)
        for way, least in self._ways.items():
            if 0 < (best := max(ratios[name] for name in way)) < least:
                for name in way:
                    fractions[name] = max(fractions[name], ratios[name] * least / best)
        return fractions

    def _ratio(self, load: _Load, origin: str) -> float:
        """What the link can take, over what it is offered, for stages of this origin."""
        if not load.sender.responsive:
            return 0.0
        rate, offered = load.rate, sum(load.offered.values())
        if not (rate and offered):
            return inf if rate else 0.0
        target = _STEERED_BACKLOG_SECONDS if self.plan.number else _TARGET_BACKLOG_SECONDS
        excess = load.lane.queue.backlog / rate - target
        capacity = rate * max(self._elapsed, 1e-3) * exp(-min(excess / _AVERAGING_SECONDS, 20))
        if capacity >= offered or len(load.offered) == 1:
            return capacity / offered
        return _fair_fractions(capacity, load.offered, self._weights).get(origin, 1.0)


def _fair_fractions(
    capacity: float, offered: Mapping[str, float], weights: Mapping[str, float]
) -> dict[str, float]:
    """Weighted max-min fairness: an origin that floods the link is trimmed first."""
    fractions, weight = {}, sum(weights[name] for name in offered)
    for name in sorted(offered, key=lambda name: offered[name] / weights[name]):
        given = min(offered[name], capacity * weights[name] / weight)
        fractions[name] = given / offered[name] if offered[name] else 1.0
        capacity, weight = capacity - given, weight - weights[name]
    return fractions
