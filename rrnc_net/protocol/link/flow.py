"""A node's links as one flow sees them: its plans, its lanes, and the checks on its packets."""

from collections.abc import Callable, Collection, Hashable

from rrnc_net import limits
from rrnc_net.coding import short
from rrnc_net.network.model import Model
from rrnc_net.network.plan import Plan
from rrnc_net.network.views import view_of
from rrnc_net.protocol import wire
from rrnc_net.protocol.link.links import Links, MessageHandler, PacketHandler
from rrnc_net.protocol.link.scheduler import OWN
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.plans import Plans
from rrnc_net.protocol.wire import Group, Kind, Packets, PeerError


class FlowLinks:
    """`network` is the flow's view. Whatever runs the flow here sets the handlers."""

    on_packets: PacketHandler
    on_message: MessageHandler  # in version 2
    on_side: Callable[[float, bytes, Hashable], None]

    def __init__(self, node: Links, flow: int = 0) -> None:
        self.node, self.flow, self.view = node, flow, view_of(node.network, flow)
        network = self.network = self.view.network
        self.name, self.entropy, self.identity = node.name, node.entropy, node.identity
        self.stats = node.stats
        self.plan = NodePlan(Plan.of(network), node.name)
        self.plans = node.plans[network.source][flow] = Plans(self.plan)
        self.has_news = True  # something has come since its user last cleared this
        neighbours = network.neighbours(node.name)
        self.senders = {name: node.senders[name] for name in neighbours}
        self.receivers = {name: node.receivers[name] for name in neighbours}
        self.lanes = {
            name: sender.lanes.open(flow, network.source, self.plans.is_live, self._weights(name))
            for name, sender in self.senders.items()
        }

    def weights(self, feeders: tuple[str, ...]) -> dict[str, float]:
        """The shares in which these neighbours, and the node itself, get a lane that is full."""
        return {OWN: 1.0} | {feeder: self.plans.newest.weight(feeder) for feeder in feeders}

    def follow(self, now: float, plan: NodePlan, cut: Collection[str]) -> None:
        self.plans.follow(now, plan, cut)
        for name, lane in self.lanes.items():
            lane.queue.reweigh(self._weights(name))

    def memory_share(self, now: float) -> float:
        """The part of each budget that the flow may fill. No other live origin can lower it."""
        if self.view.rivals == 1 or not self.plans.is_live(now):
            return 1 / self.view.rivals
        siblings = self.node.plans[self.network.source].values()
        return min(1.0, limits.FULL_FLOWS / sum(plans.is_live(now) for plans in siblings))

    def largest_stage(self, kind: int) -> int:
        if kind == Kind.LONG:
            return wire.stage_limit(self.network.generation_size)
        return limits.SHORT_STAGE_PACKETS

    def receive(self, now: float, neighbour: str, packets: Packets) -> None:
        """Hand on those that are new and well-formed."""
        group, total, sequences, rows = packets
        steered, self.has_news = self.network.version > 1, True
        if steered and not self.plans.knows(now, neighbour, group):
            raise PeerError("unknown-plan")
        fresh = self.receivers[neighbour].accept(now, sequences, group.width, group.is_interactive)
        if steered:
            self.plans.check(now, neighbour, group)
        self._check(neighbour, group)
        if fresh is not None:
            self.stats.links[neighbour].drops["duplicate"] += len(rows) - len(fresh)
            if not fresh:
                return
            packets = Packets(group, total, [sequences[index] for index in fresh], rows[fresh])
        self.on_packets(now, neighbour, packets)

    def _weights(self, receiver: str) -> dict[str, float]:
        plan = self.plan
        return self.weights(plan.downstreams if receiver in plan.upstreams else plan.upstreams)

    def _is_planned_jumbo(self, group: Group) -> bool:
        is_long = group.kind == Kind.LONG
        return is_long and self.plans[group.plan].jumbo and self.node.slicing.count(group.width) > 0

    def _check(self, neighbour: str, group: Group) -> None:
        network = self.network
        if neighbour not in self.plan.previous_hops(group.kind):
            raise PeerError("wrong-direction")
        if group.kind == Kind.LONG:
            narrowest = 1 if self.view.is_tunnel else network.generation_size
        elif network.model == Model.SHARED_SECRET:
            narrowest = short.OVERHEAD_BYTES
        else:
            raise PeerError("other-model")
        if not (
            (narrowest < group.width <= network.row_bytes or self._is_planned_jumbo(group))
            and group.size <= self.largest_stage(group.kind)
            and group.phase < limits.QUOTA_SLOTS
            and (group.route < len(network.sinks) or group.route == wire.ALL_SINKS)
        ):
            raise PeerError("out-of-range")
