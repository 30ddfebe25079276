"""A node's links: a sender, a receiver and a courier for each neighbour. Its flows share them."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.coding.mixing import Entropy
from rrnc_net.field import Matrix
from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol import wire
from rrnc_net.protocol.congestion.controller import DECLARED, LOCAL, UNDECLARED
from rrnc_net.protocol.crypto.identity import Identity
from rrnc_net.protocol.link.bwlimit import ReceiveLimit, SendLimit
from rrnc_net.protocol.link.courier import Courier
from rrnc_net.protocol.link.receiver import LinkReceiver
from rrnc_net.protocol.link.sender import LinkSender
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.plans import DISPUTED, Plans
from rrnc_net.protocol.stats import LinkStats, Stats
from rrnc_net.protocol.wire import Packets, PeerError, Report
from rrnc_net.protocol.wire.scattered import Batch, heads_of
from rrnc_net.protocol.wire.slices import Slicing

_DEFAULT_WINDOW_BYTES = limits.SOCKET_BUFFER_BYTES // 2
_LATELY_SECONDS = 0.1  # a few of a daemon's longest polling intervals
_DELAY_SHARE = 0.001  # of a transfer's time so far; its end comes that much later for each hop

PacketHandler = Callable[[float, str, Packets], None]
MessageHandler = Callable[[float, str, bytes], None]  # of steering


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
        self.upstreams, self.downstreams = network.upstreams(name), network.downstreams(name)
        self.stats = Stats()
        self.began_at = NEVER  # the first poll
        # When such packets last came or were made.
        self._bulk_at = self._jumbo_at = self._interactive_at = -NEVER
        self._jumbo_since = NEVER  # without a pause
        self.plans: dict[str, dict[int, Plans]] = defaultdict(dict)  # by origin, then flow
        self.receivers: dict[str, LinkReceiver] = {}
        self.senders: dict[str, LinkSender] = {}
        self.differing: set[str] = set()  # neighbours whose network file is another
        self.losing_long_packets: set[str] = set()  # neighbours, until that is looked into
        self.narrow_paths: dict[Edge, NarrowPath] = {}
        self.slicing = Slicing(network.datagram_bytes)
        frame = network.datagram_bytes + wire.FRAME_OVERHEAD_BYTES
        limit = SendLimit(bwlimit, frame) if bwlimit else None
        generation = network.generation_size * frame
        self.receive_limit = ReceiveLimit(bwlimit, generation) if bwlimit else None
        for neighbour in network.neighbours(name):
            edge = (neighbour, name) if neighbour in self.upstreams else (name, neighbour)
            rate, stats = network.rate(*edge), LinkStats()
            local = network.on_one_host(name, neighbour)
            profile = DECLARED if rate else LOCAL if local else UNDECLARED
            self.stats.links[neighbour] = stats
            self.receivers[neighbour] = LinkReceiver(
                network.fingerprint, profile.report_delay_seconds, window
            )
            # A random start lets the receiver tell a restart from duplicates.
            first = int.from_bytes(entropy(4))
            self.senders[neighbour] = LinkSender(profile, rate, frame, first, stats, version, limit)
        self.couriers = {
            neighbour: Courier(int.from_bytes(entropy(4)), stats)
            for neighbour, stats in self.stats.links.items()
            if version > 1
        }

    def receive(
        self,
        now: float,
        neighbour: str,
        batch: Matrix,
        on_packets: PacketHandler,
        on_message: MessageHandler,
    ) -> None:
        """Take what concerns the link, and hand on what concerns a flow."""
        stats = self.stats.links[neighbour]
        stats.received_packets += len(batch)
        stats.received_bytes += batch.size
        taken, may_skip = 0, True
        for run in wire.split(batch, self._version):
            taken += len(run)
            try:
                parsed = wire.parse(run, self._version)
                if isinstance(parsed, Packets):
                    on_packets(now, neighbour, parsed)
                    self.note_group(now, parsed.group)  # unless it was refused
                elif isinstance(parsed, Report):
                    self._receive_report(now, neighbour, parsed)
                elif isinstance(parsed, wire.Probe):
                    self.receivers[neighbour].probed(now, parsed.sequence)
                elif (message := self.couriers[neighbour].receive(parsed)) is not None:
                    on_message(now, neighbour, message)
            except PeerError as error:
                stats.drops[error.args[0]] += len(run)
                # A flood over a cut link must not cost a look at each of its groups.
                is_cut = may_skip and error.args[0] == DISPUTED and taken < len(batch)
                if is_cut and (may_skip := wire.share_a_plan(batch[taken - 1 :])):
                    sequences = wire.sequences_of(batch[taken:], self._version)
                    self.receivers[neighbour].accept(now, sequences, batch.shape[1])
                    stats.drops[DISPUTED] += len(sequences)
                    return

    def note_group(self, now: float, group: wire.Group) -> None:
        if group.is_interactive:
            self._interactive_at = now
        elif not group.kind and 2 * group.size > self.network.generation_size:
            self._bulk_at = now
            if self.slicing.count(group.width):
                is_new = now > self._jumbo_at + _LATELY_SECONDS
                self._jumbo_at, self._jumbo_since = now, now if is_new else self._jumbo_since

    def harmless_delay(self, now: float) -> float:
        """Only for jumbo packets, whose links have borne the bursts, and if nothing is urgent."""
        can_wait = self._interactive_at < now - _LATELY_SECONDS < self._jumbo_at
        return _DELAY_SHARE * (now - self._jumbo_since) if can_wait else 0.0

    def is_interactive(self, now: float) -> bool:
        """Whether interactive packets are about all that passes, so that none should wait."""
        return self._bulk_at < now - _LATELY_SECONDS < self._interactive_at

    def transmit(self, now: float, batches: Batches) -> None:
        """Append all that the senders may send now."""
        senders: Iterable[tuple[str, LinkSender]] = self.senders.items()
        if self.bwlimit:  # they take turns
            senders = sorted(senders, key=lambda item: item[1].sent_at)
        for neighbour, sender in senders:
            if sender.deadline <= now:
                for batch in sender.poll(now):
                    self._emit(neighbour, batch, batches)

    def carry(self, now: float, batches: Batches) -> float:
        """Append what the couriers may send now. Returns when there is more."""
        deadline = NEVER
        for neighbour, courier in self.couriers.items():
            if now >= courier.deadline:
                controller = self.senders[neighbour].controller
                for datagram in courier.poll(now, controller.rate, controller.random_loss.share):
                    self.stats.links[neighbour].steering_bytes += len(datagram)
                    self._emit(neighbour, wire.as_batch(datagram), batches)
            deadline = min(deadline, courier.deadline)
        return deadline

    def report(self, now: float, batches: Batches) -> float:
        """Append the reports that are due. Returns when any link next needs attention."""
        deadline = NEVER
        for neighbour, receiver in self.receivers.items():
            if receiver.deadline <= now:
                report = wire.encode_report(receiver.report(now), self._version)
                self._emit(neighbour, wire.as_batch(report), batches)
            deadline = min(deadline, receiver.deadline, self.senders[neighbour].deadline)
        return deadline

    def _receive_report(self, now: float, neighbour: str, report: Report) -> None:
        if report.fingerprint == self.network.fingerprint:
            self.differing.discard(neighbour)
        else:
            self.differing.add(neighbour)
        sender = self.senders[neighbour]
        sender.handle_report(now, report)
        if sender.loses_long_packets:
            self.losing_long_packets.add(neighbour)

    def _emit(self, neighbour: str, batch: Batch, batches: Batches) -> None:
        stats = self.stats.links[neighbour]
        stats.sent_packets += len(batch)
        stats.sent_bytes += batch.size
        if heads_of(batch).item(0, wire.KIND_COLUMN) != wire.Kind.LONG:
            stats.sent_control_bytes += batch.size
        batches.append((neighbour, batch))
