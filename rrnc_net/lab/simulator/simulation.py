"""The event loop of the simulator."""

import heapq
import random
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from rrnc_net.field import Matrix
from rrnc_net.lab.simulator.hosts import SimulatedHosts
from rrnc_net.lab.simulator.reader import Reader, polling_interval
from rrnc_net.lab.simulator.shells import Disk, Run, Verifier
from rrnc_net.lab.simulator.traffic import Traffic
from rrnc_net.lab.simulator.wires import Conditions, Wire
from rrnc_net.network.model import Network, Role
from rrnc_net.network.solvers import Edge
from rrnc_net.network.views import transfer_flow, transfer_flows_at
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import NEVER, Machine
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.secure.node import SecureNode
from rrnc_net.protocol.secure.peer import Outgoing
from rrnc_net.protocol.sink import Sink
from rrnc_net.protocol.source import Source
from rrnc_net.protocol.wire import as_batch
from rrnc_net.protocol.wire.scattered import gathered

# Sees (sender, receiver, batch, on the side socket), and returns whether the batch may pass.
Tap = Callable[[str, str, Matrix, bool], bool]

_TICK = 0.001  # as on a real event loop, no timer is shorter
_STEPS = 20_000_000
_SIDE_RATE = 1e9
_PATTERN_BYTES = 1_048_573  # a prime, so that a generation in the wrong place shows
_IDEAL = Conditions()


class Simulation:
    """A whole network, whose relays and sinks run from time 0. Equal seeds give equal runs.

    `conditions` hold for each link that `links` does not name, and for the side channels unless
    `side` is given. `attacks` turns the named relays malicious. `least_polling` lengthens the
    nodes' polling intervals to so many seconds, which saves CPU time and adds delay at each hop.
    """

    def __init__(
        self,
        network: Network,
        conditions: Conditions = _IDEAL,
        *,
        links: Mapping[Edge, Conditions] | None = None,
        side: Conditions | None = None,
        least_polling: float = 0.0,
        seed: int = 0,
        timeout: float = 30.0,
        attacks: Mapping[str, Callable[[RelayNode], Machine]] | None = None,
        bwlimits: Mapping[str, int] | None = None,
        steer: bool = True,
    ) -> None:
        self.hosts = SimulatedHosts(network, seed)
        network = self.hosts.network
        self.bwlimits, self.steer = dict(bwlimits or {}), steer
        self.guarded: dict[str, SecureNode] = {}  # in version 2, each machine behind its guards
        self.network, self.timeout, self.now = network, timeout, 0.0
        self.attacks = dict(attacks or {})
        self.taps: list[Tap] = []
        # Run after each poll of their node. They return whether they have given it something.
        self.programs: dict[str, Callable[[], bool]] = {}
        self.machines: dict[str, Machine] = {}
        self.links: dict[str, Links] = {}  # of each node's latest start
        self.inboxes = {
            source: {sink: Disk() for sink in network.far_ends(source)}
            for source in network.sources
        }
        self.disks = self.inboxes[network.source]
        self.runs: dict[str, Run] = {}
        self._random = random.Random(seed)
        self.keys = {sink: self._random.randbytes(32) for sink in network.sinks}
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()
        self._deadlines: dict[str, float] = {}  # of each machine's last poll
        self._wakes: dict[str, float] = {}
        self._stalled_until: dict[str, float] = {}
        self._wires: dict[tuple[str, str, bool], Wire] = {}
        self._readers = {
            name: Reader(
                max(polling_interval(network, name), least_polling), self._random.getrandbits(64)
            )
            for name in network.nodes
        }
        for link in network.links:
            ends = link.sender, link.receiver
            self._join(*ends, False, (links or {}).get(ends, conditions), link.rate)
        side = replace(side or conditions, rate=_SIDE_RATE, trace=(), queue_bytes=None)
        for source, disks in self.inboxes.items():
            for sink in disks:
                self._join(source, sink, True, side, None)
        for name in (*network.relays, *network.sinks):
            self.start(name)

    @property
    def run(self) -> Run | None:
        return self.runs.get(self.network.source)

    @property
    def asleep(self) -> bool:
        """Whether nothing is on any wire, and no node has a timer."""
        return not self._agenda

    def set_link(self, one: str, other: str, *, side: bool = False, **changes: Any) -> None:
        """Change the `Conditions` of a link, or of a sink's side channel, in both directions."""
        for wire in self._wires[one, other, side], self._wires[other, one, side]:
            wire.change(self.now, replace(wire.conditions, **changes))

    def traffic(self, sender: str, receiver: str) -> Traffic:
        """What one direction of a link has done so far."""
        return self._wires[sender, receiver, False].traffic(self.now)

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def start(self, name: str) -> None:
        """Start a relay or a sink, with nothing in memory."""
        links = self.new_links(name)
        if self.network.nodes[name].role is Role.SINK:
            flows = (FlowLinks(links, flow) for flow in transfer_flows_at(self.network, name))
            sinks = (Sink(flow, self.keys[name], self.timeout) for flow in flows)
            self.install(links, NodeMachine(links, *sinks))
        else:
            relay = RelayNode(links)
            self.install(links, self.attacks[name](relay) if name in self.attacks else relay)
        self.poll(name)

    def kill(self, name: str) -> None:
        self.machines.pop(name, None)
        self.guarded.pop(name, None)

    def stall(self, name: str, seconds: float) -> None:
        """Take a node's CPU away. What arrives meanwhile waits for it."""
        self._stalled_until[name] = self.now + seconds

    def stop(self, name: str) -> None:
        """Let a node exit in good order."""
        if node := self.guarded.get(name):
            self._send_guarded(name, node.links.close(self.now), node.side.close(self.now))
        self.kill(name)

    def send(
        self, data: bytes, *, seekable: bool = True, name: str = "", to: Collection[str] = ()
    ) -> Run:
        """Start a source afresh, by default the first, with this to send."""
        return self._begin(self._source(name, to), data, seekable, endless=False)

    def stream(self, *, seekable: bool = True, source: Source | None = None, name: str = "") -> Run:
        """Start a stream without end, on a new source or an earlier one. The disks keep none."""
        pattern = self._random.randbytes(_PATTERN_BYTES)
        return self._begin(source or self._source(name, ()), pattern, seekable, endless=True)

    def _source(self, name: str, to: Collection[str]) -> Source:
        name = name or self.network.source
        flow = FlowLinks(self.new_links(name), transfer_flow(self.network, name))
        keys = {sink: self.keys[sink] for sink in to or self.inboxes[name]}
        return Source(flow, keys, self.timeout, self.steer)

    def _begin(self, source: Source, data: bytes, seekable: bool, endless: bool) -> Run:
        links = source.links.node
        for disk in self.inboxes[links.name].values():
            disk.verifier = Verifier(data) if endless else None
        self.install(links, NodeMachine(links, source))
        run = self.runs[links.name] = Run(self.now, source, data, seekable, endless)
        self.poll(links.name)
        return run

    def transfer(self, data: bytes, *, within: float = 600.0) -> Run:
        """Send, and go on until the source finishes."""
        run = self.send(data)
        self.advance(within, until=lambda: run.finished_at is not None)
        return run

    def advance(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        end = self.now + seconds
        for _ in range(_STEPS):
            if until():
                return
            if not self._agenda or self._agenda[0][0] > end:
                self.now = end
                return
            time, _, action = heapq.heappop(self._agenda)
            self.now = max(self.now, time)
            action()
        raise RuntimeError(f"the simulation is still busy at {self.now:.3f} s after {_STEPS} steps")

    def inject(self, sender: str, receiver: str, batch: Matrix, *, side: bool = False) -> None:
        """Put datagrams on a wire, as `sender` would."""
        if self.taps and not all([tap(sender, receiver, batch, side) for tap in self.taps]):  # noqa: C419
            return
        reader, origin = self._readers[receiver], self.hosts.origin(sender)
        for times, arriving in self._wires[sender, receiver, side].carry(self.now, batch):
            if side:
                self.at(times[-1], partial(self._read_side, origin, receiver, arriving))
            elif reader.expect(origin, times, arriving):
                self.at(reader.due, partial(self._read, receiver, reader.due))

    def poll(self, name: str) -> None:
        """Let a node act. Needed only after changing it, or its disk, from outside."""
        while machine := self.machines.get(name):
            if node := self.guarded.get(name):
                on_links, on_side, events, deadline = node.poll(self.now)
                self._send_guarded(name, on_links, on_side)
            else:
                batches, side, events, deadline = machine.poll(self.now)
                for neighbour, batch in batches:
                    self.inject(name, neighbour, gathered(batch))
                for peer, datagram in side:
                    self.inject(name, str(peer), as_batch(datagram), side=True)
            if not self._react(name, machine, events):
                self._wake(name, deadline)
                return

    def new_links(self, name: str) -> Links:
        entropy = random.Random(self._random.getrandbits(64)).randbytes
        return Links(
            self.network,
            name,
            entropy,
            bwlimit=self.bwlimits.get(name),
            identity=self.hosts.identities.get(name),
        )

    def install(self, links: Links, machine: Machine) -> None:
        self.machines[links.name], self.links[links.name] = machine, links
        self._readers[links.name].is_interactive = links.is_interactive
        if links.identity:
            locators = self.hosts.locate, self.hosts.locate_side
            self.guarded[links.name] = SecureNode(self.now, machine, links, *locators)

    def _send_guarded(self, name: str, on_links: list[Outgoing], on_side: list[Outgoing]) -> None:
        for side, outgoing in (True, on_side), (False, on_links):
            for neighbour, path, batch in outgoing:
                if self.hosts.reaches(path, neighbour, batch.size):
                    self.inject(name, neighbour, gathered(batch), side=side)

    def _react(self, name: str, machine: Machine, events: list[Event]) -> bool:
        fed = name in self.programs and self.programs[name]()
        for user in machine.users if isinstance(machine, NodeMachine) else ():
            if isinstance(user, Sink):
                source = user.links.network.source
                own: list[Event] = [e for e in events if getattr(e, "source", None) == source]
                fed |= self.inboxes[source][name].react(self.now, user, own)
            elif isinstance(user, Source) and (run := self.runs.get(name)):
                fed = run.react(self.now, events)
                if run.finished_at is not None:
                    self.stop(name)  # the command exits
        return fed

    def _wake(self, name: str, deadline: float) -> None:
        self._deadlines[name] = deadline
        if deadline <= self.now:
            deadline = self.now + _TICK / 100
        elif self._readers[name].periodic:
            return  # each read polls, the last one too
        else:
            deadline = max(deadline, self.now + _TICK)
        if deadline < self._wakes.get(name, NEVER):
            self._wakes[name] = deadline
            self.at(deadline, partial(self._woken, name, deadline))

    def _is_put_off(self, name: str, action: Callable[..., None], *arguments: object) -> bool:
        if stalled := self.now < self._stalled_until.get(name, 0.0):
            self.at(self._stalled_until[name], partial(action, *arguments))
        return stalled

    def _woken(self, name: str, deadline: float) -> None:
        if self._wakes.get(name) == deadline and not self._is_put_off(
            name, self._woken, name, deadline
        ):
            del self._wakes[name]
            self.poll(name)

    def _read(self, name: str, due: float) -> None:
        reader = self._readers[name]
        if reader.due != due or self._is_put_off(name, self._read, name, due):
            return
        batches = reader.read(self.now)
        if reader.due != NEVER:
            self.at(reader.due, partial(self._read, name, reader.due))
        if machine := self.machines.get(name):
            node = self.guarded.get(name)
            for origin, batch in batches:
                if node:
                    node.links.receive(self.now, origin, batch)
                else:
                    machine.handle_batch(self.now, origin.host, batch)
            if batches or not reader.periodic or self._deadlines[name] <= self.now:
                self.poll(name)

    def _read_side(self, origin: PathId, receiver: str, batch: Matrix) -> None:
        if self._is_put_off(receiver, self._read_side, origin, receiver, batch):
            return
        machine = self.machines.get(receiver)
        if isinstance(machine, NodeMachine):
            if node := self.guarded.get(receiver):
                node.side.receive(self.now, origin, batch)
            else:
                for datagram in batch:
                    machine.handle_side(self.now, datagram.tobytes(), origin.host)
            self._deadlines[receiver] = self.now
            if not self._readers[receiver].periodic:
                self.poll(receiver)

    def _join(
        self, one: str, other: str, side: bool, conditions: Conditions, declared: int | None
    ) -> None:
        for ends in (one, other), (other, one):
            self._wires[*ends, side] = Wire(conditions, declared, self._random.getrandbits(64))
