"""A node's links: a sender and a receiver for each neighbour, and the checks on what arrives."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.coding import short
from rrnc_net.coding.mixing import Entropy
from rrnc_net.field import Matrix
from rrnc_net.network.model import Model, Network
from rrnc_net.network.plan import Plan
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol import wire
from rrnc_net.protocol.congestion.controller import DECLARED, LOCAL, UNDECLARED
from rrnc_net.protocol.crypto.identity import Identity
from rrnc_net.protocol.link.bwlimit import ReceiveLimit, SendLimit
from rrnc_net.protocol.link.receiver import LinkReceiver
from rrnc_net.protocol.link.scheduler import OWN
from rrnc_net.protocol.link.sender import LinkSender
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.plans import Plans
from rrnc_net.protocol.stats import LinkStats, Stats
from rrnc_net.protocol.wire import Group, Kind, Packets, PeerError, Report

_DEFAULT_WINDOW_BYTES = limits.SOCKET_BUFFER_BYTES // 2

PacketHandler = Callable[[float, str, Packets], None]
ControlHandler = Callable[[float, str, wire.Fragment | wire.Receipt], None]


class NarrowPath(NamedTuple):
    """A link that silently drops IP packets over this size."""

    sender: str
    receiver: str
    mtu: int
    expires: float


class Links:
    """`window` is how many bytes of one neighbour's datagrams can wait in front of this node.

    `bwlimit` is this host's cap, in bit/s.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        entropy: Entropy,
        window: int = _DEFAULT_WINDOW_BYTES,
        bwlimit: int | None = None,
        identity: Identity | None = None,
    ) -> None:
        self.network, self.name, self.entropy, self.bwlimit = network, name, entropy, bwlimit
        self.identity = identity
        self._version = version = network.version
        self.plan = plan = NodePlan(Plan.of(network), name)
        self.plans = Plans(plan)
        self.on_control: ControlHandler = _no_steering
        self.stats = Stats()
        self.receivers: dict[str, LinkReceiver] = {}
        self.senders: dict[str, LinkSender] = {}
        self.differing: set[str] = set()  # neighbours whose network file is another
        self.losing_long_packets: set[str] = set()  # neighbours, until that is looked into
        self.narrow_paths: dict[Edge, NarrowPath] = {}
        frame = network.datagram_bytes + wire.FRAME_OVERHEAD_BYTES
        limit = SendLimit(bwlimit, frame) if bwlimit else None
        generation = network.generation_size * frame
        self.receive_limit = ReceiveLimit(bwlimit, generation) if bwlimit else None
        for side, feeders in (plan.upstreams, plan.downstreams), (plan.downstreams, plan.upstreams):
            weights = self.weights(feeders)
            for neighbour in side:
                rate = network.rate(*plan.edge(neighbour))
                stats = self.stats.links[neighbour] = LinkStats()
                local = network.on_one_host(name, neighbour)
                profile = DECLARED if rate else LOCAL if local else UNDECLARED
                self.receivers[neighbour] = LinkReceiver(
                    network.fingerprint, profile.report_delay_seconds, window
                )
                # A random start lets the receiver tell a restart from duplicates.
                first = int.from_bytes(entropy(4))
                self.senders[neighbour] = LinkSender(
                    profile, rate, frame, weights, first, stats, version, limit
                )

    def weights(self, feeders: tuple[str, ...]) -> dict[str, float]:
        """The shares in which these neighbours, and the node itself, get a link that is full."""
        return {OWN: 1.0} | {feeder: self.plans.newest.weight(feeder) for feeder in feeders}

    def follow(self, now: float, plan: NodePlan, cut: Collection[str]) -> None:
        self.plans.follow(now, plan, cut)
        for name, sender in self.senders.items():
            feeders = plan.downstreams if name in plan.upstreams else plan.upstreams
            sender.queue.reweigh(self.weights(feeders))

    def largest_stage(self, kind: int) -> int:
        if kind == Kind.LONG:
            return wire.stage_limit(self.network.generation_size)
        return limits.SHORT_STAGE_PACKETS

    def receive(self, now: float, neighbour: str, batch: Matrix, handler: PacketHandler) -> None:
        """Take reports and probes, and hand new, well-formed coded packets to `handler`."""
        stats = self.stats.links[neighbour]
        stats.received_packets += len(batch)
        stats.received_bytes += batch.size
        for run in wire.split(batch, self._version):
            try:
                parsed = wire.parse(run, self._version)
                if isinstance(parsed, Packets):
                    self._receive_packets(now, neighbour, parsed, handler)
                elif isinstance(parsed, Report):
                    self._receive_report(now, neighbour, parsed)
                elif isinstance(parsed, wire.Probe):
                    self.receivers[neighbour].probed(now, parsed.sequence)
                else:
                    self.on_control(now, neighbour, parsed)
            except PeerError as error:
                stats.drops[error.args[0]] += len(run)

    def transmit(self, now: float, batches: Batches) -> None:
        """Append all that the senders may send now."""
        senders: Iterable[tuple[str, LinkSender]] = self.senders.items()
        if self.bwlimit:  # they take turns
            senders = sorted(senders, key=lambda item: item[1].sent_at)
        for neighbour, sender in senders:
            if sender.deadline <= now:
                for batch in sender.poll(now):
                    self.emit(neighbour, batch, batches)

    def report(self, now: float, batches: Batches) -> float:
        """Append the reports that are due. Returns when any link next needs attention."""
        deadline = NEVER
        for neighbour, receiver in self.receivers.items():
            if receiver.deadline <= now:
                report = wire.encode_report(receiver.report(now), self._version)
                self.emit(neighbour, wire.as_batch(report), batches)
            deadline = min(deadline, receiver.deadline, self.senders[neighbour].deadline)
        return deadline

    def _receive_packets(
        self, now: float, neighbour: str, packets: Packets, handler: PacketHandler
    ) -> None:
        group, total, sequences, rows = packets
        steered = self._version > 1
        if steered and group.size and not self.plans.knows(now, neighbour, group):
            raise PeerError("unknown-plan")
        fresh = self.receivers[neighbour].accept(now, sequences, group.width)
        if steered:
            if not group.size:  # fillers
                return
            self.plans.check(now, neighbour, group)
        self._check(neighbour, group)
        if fresh is not None:
            self.stats.links[neighbour].drops["duplicate"] += len(rows) - len(fresh)
            if not fresh:
                return
            packets = Packets(group, total, [sequences[index] for index in fresh], rows[fresh])
        handler(now, neighbour, packets)

    def _receive_report(self, now: float, neighbour: str, report: Report) -> None:
        if report.fingerprint == self.network.fingerprint:
            self.differing.discard(neighbour)
        else:
            self.differing.add(neighbour)
        sender = self.senders[neighbour]
        sender.handle_report(now, report)
        if sender.loses_long_packets:
            self.losing_long_packets.add(neighbour)

    def _check(self, neighbour: str, group: Group) -> None:
        network = self.network
        if neighbour not in self.plan.previous_hops(group.kind):
            raise PeerError("wrong-direction")
        if group.kind == Kind.LONG:
            narrowest = network.generation_size
        elif network.model == Model.SHARED_SECRET:
            narrowest = short.OVERHEAD_BYTES
        else:
            raise PeerError("other-model")
        if not (
            narrowest < group.width <= network.row_bytes
            and group.size <= self.largest_stage(group.kind)
            and group.phase < limits.QUOTA_SLOTS
            and (group.route < len(network.sinks) or group.route == wire.ALL_SINKS)
        ):
            raise PeerError("out-of-range")

    def emit(self, neighbour: str, batch: Matrix, batches: Batches) -> None:
        stats = self.stats.links[neighbour]
        stats.sent_packets += len(batch)
        stats.sent_bytes += batch.size
        if batch[0, wire.KIND_COLUMN] != 0:  # comparing NumPy's integers with an enum is slow
            stats.sent_control_bytes += batch.size
        batches.append((neighbour, batch))


def _no_steering(now: float, neighbour: str, control: wire.Fragment | wire.Receipt) -> None:
    raise PeerError("wrong-direction")
