"""A node's links: an inlet and an outlet for each neighbour, and the checks on what arrives."""

from collections.abc import Callable
from functools import lru_cache

from rrnc_net import limits
from rrnc_net.coding import short
from rrnc_net.coding.mixing import Entropy
from rrnc_net.field import Matrix
from rrnc_net.network.model import Model, Network
from rrnc_net.network.quotas import Quotas
from rrnc_net.protocol import pacer, wire
from rrnc_net.protocol.inlet import Inlet
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.outlet import Outlet
from rrnc_net.protocol.queue import OWN
from rrnc_net.protocol.stats import LinkStats, Stats
from rrnc_net.protocol.wire import Group, Kind, Packets, PeerError, Report

DEFAULT_ROOM_BYTES = limits.SOCKET_BUFFER_BYTES // 2

PacketHandler = Callable[[float, str, Packets], None]


class Links:
    """`room` is how many bytes of one neighbour's datagrams can wait in front of this node."""

    def __init__(
        self, network: Network, name: str, entropy: Entropy, room: int = DEFAULT_ROOM_BYTES
    ) -> None:
        self.network, self.name, self.entropy = network, name, entropy
        self.quotas = Quotas.of(network)
        self.upstreams, self.downstreams = network.upstreams(name), network.downstreams(name)
        self._quotas_of = lru_cache(limits.CACHED_QUOTAS)(self._find_quotas)
        self.stats = Stats()
        self.inlets: dict[str, Inlet] = {}
        self.outlets: dict[str, Outlet] = {}
        self.differing: set[str] = set()  # neighbours whose network file is another
        frame = network.row_bytes + wire.HEADER_BYTES + wire.FRAME_OVERHEAD_BYTES
        for side, feeders in (self.upstreams, self.downstreams), (self.downstreams, self.upstreams):
            weights = {OWN: 1.0} | {feeder: self._weight(feeder) for feeder in feeders}
            for neighbour in side:
                rate = network.rate(*self._ends(neighbour))
                stats = self.stats.links[neighbour] = LinkStats()
                local = network.on_one_host(name, neighbour)
                temper = pacer.DECLARED if rate else pacer.LOCAL if local else pacer.UNDECLARED
                self.inlets[neighbour] = Inlet(network.fingerprint, temper.report_delay, room)
                # A random start lets the receiver tell a restart from duplicates.
                first = int.from_bytes(entropy(4))
                self.outlets[neighbour] = Outlet(temper, rate, frame, weights, first, stats)

    def senders(self, kind: int) -> tuple[str, ...]:
        return self.downstreams if kind == Kind.SHORT_UP else self.upstreams

    def largest_stage(self, kind: int) -> int:
        if kind == Kind.LONG:
            return wire.stage_limit(self.network.generation_size)
        return limits.SHORT_STAGE_PACKETS

    def receivers(self, kind: int) -> tuple[str, ...]:
        return self.upstreams if kind == Kind.SHORT_UP else self.downstreams

    def quotas_of(self, group: Group, neighbours: tuple[str, ...]) -> dict[str, int]:
        """The group's quota on the link with each of these neighbours, where it is not zero.

        The result is shared, and must not be changed.
        """
        return self._quotas_of(neighbours, group.sink, group.size, group.phase)

    def receive(self, now: float, neighbour: str, batch: Matrix, handler: PacketHandler) -> None:
        """Take reports and probes, and hand new, well-formed coded packets to `handler`."""
        stats = self.stats.links[neighbour]
        stats.received_packets += len(batch)
        stats.received_bytes += batch.size
        for run in wire.split(batch):
            try:
                parsed = wire.parse(run)
                if isinstance(parsed, Packets):
                    self._receive_packets(now, neighbour, parsed, handler)
                elif isinstance(parsed, Report):
                    self._receive_report(now, neighbour, parsed)
                else:
                    self.inlets[neighbour].probed(now, parsed.sequence)
            except PeerError as error:
                stats.drops[error.args[0]] += len(run)

    def transmit(self, now: float, batches: Batches) -> None:
        """Append all that the outlets may send now."""
        for neighbour, outlet in self.outlets.items():
            if outlet.deadline <= now:
                for batch in outlet.poll(now):
                    self._emit(neighbour, batch, batches)

    def report(self, now: float, batches: Batches) -> float:
        """Append the reports that are due. Returns when any link next needs attention."""
        deadline = NEVER
        for neighbour, inlet in self.inlets.items():
            if inlet.deadline <= now:
                self._emit(neighbour, wire.as_batch(wire.encode_report(inlet.report(now))), batches)
            deadline = min(deadline, inlet.deadline, self.outlets[neighbour].deadline)
        return deadline

    def _find_quotas(
        self, neighbours: tuple[str, ...], sink: int | None, size: int, phase: int
    ) -> dict[str, int]:
        return {
            neighbour: packets
            for neighbour in neighbours
            if (packets := self.quotas.quota(*self._ends(neighbour), sink, size, phase))
        }

    def _receive_packets(
        self, now: float, neighbour: str, packets: Packets, handler: PacketHandler
    ) -> None:
        group, total, sequences, rows = packets
        fresh = self.inlets[neighbour].accept(now, sequences, group.width)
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
        self.outlets[neighbour].handle_report(now, report)

    def _check(self, neighbour: str, group: Group) -> None:
        network = self.network
        if neighbour not in self.senders(group.kind):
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

    def _emit(self, neighbour: str, batch: Matrix, batches: Batches) -> None:
        stats = self.stats.links[neighbour]
        stats.sent_packets += len(batch)
        stats.sent_bytes += batch.size
        if batch[0, 2] != 0:  # the kind; comparing NumPy's integers with an enum is slow
            stats.sent_control_bytes += batch.size
        batches.append((neighbour, batch))

    def _ends(self, neighbour: str) -> tuple[str, str]:
        return (neighbour, self.name) if neighbour in self.upstreams else (self.name, neighbour)

    def _weight(self, neighbour: str) -> float:
        return max(self.quotas.share(*self._ends(neighbour), None), 1 / limits.QUOTA_SLOTS)
