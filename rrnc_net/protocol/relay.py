"""The relay. It holds no key of a transfer, and decodes nothing.

It admits each upstream's quota of a group, waits briefly for the other upstreams, and sends each
link its allotment, as random combinations of them all. Under steering, a link that is due all gets
them unmixed. It never mixes two groups, and sends nothing unless it has received something.
"""

from collections.abc import Callable, Collection, Hashable
from math import ceil

from rrnc_net.coding.mixing import Recoder
from rrnc_net.network.model import Model
from rrnc_net.network.views import transfer_flows_at, tunnel_flows_at
from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.groups.allotment import Allotment
from rrnc_net.protocol.groups.fanout import Fanout
from rrnc_net.protocol.groups.hold_timer import AT_A_RELAY, OF_SHORT_PACKETS, HoldTimer
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.link.scheduler import Job
from rrnc_net.protocol.machine import NEVER, Output
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.steering.agent import Agent
from rrnc_net.protocol.wire import Kind, Packets, PeerError

# A stage that takes longer to come in is passed on in pieces, so that hops do not add up its time.
_CUT_THROUGH_SECONDS = 0.05


class Relay:
    """For one flow."""

    def __init__(self, links: FlowLinks) -> None:
        self.links, self.flows, self._plan = links, (links,), links.plan
        links.on_packets, links.on_side = self.handle_packets, self.handle_side
        self._deadline, self._blocking = NEVER, False
        plan = self._plan
        self._fanout = Fanout(links, plan)
        self._allotment = Allotment(links, self._fanout)
        kinds = [Kind.LONG]
        self._feeds = dict.fromkeys(plan.upstreams, plan.downstreams)
        if links.network.model == Model.SHARED_SECRET:
            kinds += [Kind.SHORT_DOWN, Kind.SHORT_UP]
            self._feeds |= dict.fromkeys(plan.downstreams, plan.upstreams)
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

    def advance(self, now: float, output: Output) -> float:
        links, flow = self.links, self.links.flow
        if not (links.has_news or self._blocking or now >= self._deadline):
            return self._deadline
        links.has_news = self._blocking = False
        deadlines = [self.agent.poll(now)] if self.agent else []
        if links.plans.newest is not self._fanout.plan:
            self._follow(links.plans.newest)
        for neighbour in self._plan.upstreams:
            if flow in links.receivers[neighbour].blocked:
                self._timers[Kind.LONG].excuse(now, neighbour)
        for admission, timer in zip(self._admissions, self._timers, strict=True):
            for arrivals, awaited in timer.expired(now):
                self._forward(now, arrivals, awaited)
            admission.sweep(now)
            deadlines += admission.deadline, timer.deadline
        links.node.transmit(now, output.batches)
        for neighbour, fed in self._feeds.items():
            receiver = links.receivers[neighbour]
            congested = self._fanout.congested(fed, neighbour, flow in receiver.blocked)
            receiver.block(now, congested, flow)
            self._blocking |= congested
        self._deadline = min(deadlines)
        return self._deadline

    def _follow(self, plan: NodePlan) -> None:
        if self._fanout.plan.jumbo and not plan.jumbo:  # the source sends their data anew
            for arrivals in self._admissions[Kind.LONG]:
                if arrivals.source.group.width > self.links.network.row_bytes:
                    arrivals.source.mixer, arrivals.source.complete = None, True
        self._fanout.follow(plan)
        self._feeds |= dict.fromkeys(plan.upstreams, plan.in_use(plan.downstreams))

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
            source.mixer = Recoder(self.links.entropy)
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
        arrivals.sent_at, is_steered = now, bool(source.group.plan) and not source.group.kind
        for name, total in self._allotment.totals(now, arrivals, source.mixer, parts).items():
            due = int(total * progress) if awaited else ceil(total * progress)
            job = arrivals.jobs.get(name) or Job(source, parts)
            if due > job.ordered:
                arrivals.jobs[name], job.parts, job.total = job, parts, total
                # Of several upstreams' packets, the first to come may be a liar's, and of no rank.
                is_whole = len(arrivals.quotas) == 1 or not (awaited or job.ordered)
                job.verbatim = is_steered and total == coming and is_whole
                self.links.senders[name].deliver(job, due)
        source.complete = admitted == arrivals.quotas


class RelayNode(NodeMachine):
    """A `Relay` for each flow. Most tunnels are never used, so theirs begin when first named."""

    def __init__(self, links: Links) -> None:
        network, name = links.network, links.name
        self.relays = [Relay(FlowLinks(links, flow)) for flow in transfer_flows_at(network, name)]
        super().__init__(links, *self.relays)
        self._tunnel_flows = tunnel_flows_at(network, name)
        self._changes: list[Callable[[Relay], None]] = []

    def change_each(self, change: Callable[[Relay], None]) -> None:
        """Those that begin later too. This is for attacks."""
        self._changes.append(change)
        for relay in self.relays:
            change(relay)

    def _open(self, number: int) -> FlowLinks | None:
        if number not in self._tunnel_flows:
            return None
        self.relays.append(relay := Relay(FlowLinks(self.links, number)))
        self.add(relay)
        for change in self._changes:
            change(relay)
        return relay.links
