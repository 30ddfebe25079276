"""The relay. It holds no key of a transfer, and decodes nothing.

It admits each upstream's quota of a group, waits briefly for the other upstreams, and sends each
link its allotment, as random combinations of them all. It never mixes two groups, and sends nothing
unless it has received something.
"""

from collections.abc import Collection, Hashable
from math import ceil

from rrnc_net.coding.mixing import Recoder
from rrnc_net.network.model import Model
from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.groups.allotment import Allotment
from rrnc_net.protocol.groups.fanout import Fanout
from rrnc_net.protocol.groups.hold_timer import AT_A_RELAY, OF_SHORT_PACKETS, HoldTimer
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.link.scheduler import Job
from rrnc_net.protocol.machine import NEVER, Batches, Output
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.steering.agent import Agent
from rrnc_net.protocol.wire import Kind, Packets, PeerError

# A stage that takes longer to come in is passed on in pieces, so that hops do not add up its time.
_CUT_THROUGH_SECONDS = 0.05


class Relay:
    def __init__(self, links: Links) -> None:
        self._links, self._plan = links, links.plan
        plan = self._plan
        self._fanout = Fanout(links, plan)
        self._allotment = Allotment(links, self._fanout)
        kinds = [Kind.LONG]
        down, up = ([links.senders[n] for n in side] for side in (plan.downstreams, plan.upstreams))
        self._feeds = dict.fromkeys(plan.upstreams, down)
        if links.network.model == Model.SHARED_SECRET:
            kinds += [Kind.SHORT_DOWN, Kind.SHORT_UP]
            self._feeds |= dict.fromkeys(plan.downstreams, up)
        self._admissions = [Admission(links, kind) for kind in kinds]
        self.agent = Agent(links) if links.identity else None
        if self.agent:
            self.agent.witness.admission = self._admissions[Kind.LONG]
        self._timers = [
            HoldTimer(OF_SHORT_PACKETS if kind else AT_A_RELAY, self._admissions[kind])
            for kind in kinds
        ]

    def handle_packets(self, now: float, neighbour: str, packets: Packets) -> None:
        kind = packets.group.kind
        arrivals = self._admissions[kind].admit(now, neighbour, packets)
        size = arrivals.fresh[-1][1].size
        self._forward(now, arrivals, self._timers[kind].arrived(now, neighbour, arrivals, size))

    def handle_side(self, now: float, data: bytes, origin: Hashable) -> None:
        raise PeerError("wrong-direction")

    def advance(self, now: float, batches: Batches) -> Output:
        links = self._links
        deadlines = [self.agent.poll(now, batches)] if self.agent else []
        if links.plans.newest is not self._fanout.plan:
            self._follow(links.plans.newest)
        for neighbour in self._plan.upstreams:
            if links.receivers[neighbour].blocking:
                self._timers[Kind.LONG].excuse(now, neighbour)
        for admission, timer in zip(self._admissions, self._timers, strict=True):
            for arrivals, awaited in timer.expired(now):
                self._forward(now, arrivals, awaited)
            admission.sweep(now)
            deadlines += admission.deadline, timer.deadline
        links.transmit(now, batches)
        for neighbour, senders in self._feeds.items():
            receiver = links.receivers[neighbour]
            receiver.block(now, self._fanout.congested(senders, neighbour, receiver.blocking))
        return Output(batches, [], [], min(deadlines))

    def _follow(self, plan: NodePlan) -> None:
        self._fanout.follow(plan)
        senders = [self._links.senders[name] for name in plan.in_use(plan.downstreams)]
        self._feeds |= dict.fromkeys(plan.upstreams, senders)

    def _forward(self, now: float, arrivals: Arrivals, awaited: Collection[str]) -> None:
        """Send what is due of the group: all of it, or as much as the slowest upstream has."""
        source, admitted, promised = arrivals.source, arrivals.admitted, arrivals.promised
        if awaited and (
            source.group.kind
            or now < max(arrivals.first_at, arrivals.sent_at) + _CUT_THROUGH_SECONDS
            or any(name not in promised for name in awaited)
        ):
            return
        if source.complete:
            return
        if not isinstance(source.mixer, Recoder):
            source.mixer = Recoder(self._links.entropy)
        for _, rows in arrivals.take_fresh():
            source.mixer.add(rows)
        # If all upstreams have stalled, the promise stands, or the sink would take it for trimming.
        stalled = not (awaited or source.group.kind) and arrivals.led_at == NEVER
        parts = {n: promised[n] if stalled or n in awaited else admitted[n] for n in admitted}
        coming = sum(parts.values())
        if awaited:  # one short of what it holds, a piece is all but sure to be independent
            progress = min(admitted[name] / promised[name] for name in awaited) - 1 / coming
        else:
            progress = sum(admitted.values()) / coming
        arrivals.sent_at = now
        for name, total in self._allotment.totals(now, arrivals, source.mixer, parts).items():
            due = int(total * progress) if awaited else ceil(total * progress)
            job = arrivals.jobs.get(name) or Job(source, parts)
            if due > job.ordered:
                arrivals.jobs[name], job.parts, job.total = job, parts, total
                self._links.senders[name].deliver(job, due)
        source.complete = admitted == arrivals.quotas
