"""Each target takes any bytes as a script, and raises only if it has found a bug."""

from collections import Counter
from contextlib import suppress
from itertools import product
from typing import get_args, get_origin

import numpy as np

from rrnc_net.errors import ConfigError
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.header import HEADERS
from rrnc_net.network.keytext import PUBLIC_KEY
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.sealing import parse_envelope
from rrnc_net.protocol.endpoint.channel import Spread
from rrnc_net.protocol.secure.guard import parse_message
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.steering import messages as steering
from rrnc_net.protocol.wire import PeerError, messages
from rrnc_net.protocol.wire.scattered import gathered
from rrnc_net.protocol.wire.slices import Joiner, Slicing
from tests.attacks.rig import DATA, files, record, small

FILE = DATA[:9000]
EDGES = [0, 1, 2, 3, 7, 8, 9, 16, 32, 33, 64, 65, 255, 256, 480, 719, 720, 1024, 3760, 3761]
EDGES += [2**16 - 1, 2**31, 2**32 - 1, 2**32, 2**63, 2**64 - 1]
STEPS = 24


class Script:
    """Reads choices from bytes; past their end, every choice is the first."""

    def __init__(self, data):
        self._bytes = iter(data)

    def below(self, limit):
        return int.from_bytes(self.take(1 if limit <= 256 else 2)) % limit

    def take(self, count):
        return bytes(next(self._bytes, 0) for _ in range(count))

    def choice(self, options):
        return options[self.below(len(options))]

    def number(self):
        return self.choice(EDGES) if self.below(3) else self.below(3)

    def blob(self):
        return self.take(1) * self.choice([0, 1, 8, 15, 16, 16, 16, 32, 64, 128, 128, 129])

    def value(self, wanted):
        if wanted is bool:
            return bool(self.below(2))
        if wanted is bytes:
            return self.blob()
        if wanted is str:
            return self.take(8).decode("latin-1")
        if wanted == list[messages.Need]:
            return [self.fill(messages.Need) for _ in range(self.below(3))]
        if get_origin(wanted) is list:
            return [self.value(*get_args(wanted)) for _ in range(self.below(4))]
        return self.number()

    def fill(self, kind):
        return kind(*map(self.value, kind.__annotations__.values()))


def parsers(data):
    """Returns how many of the parsers accepted something."""
    accepted = 0
    for parse in parse_envelope, messages.decode, parse_message:
        with suppress(PeerError):
            parse(data)
            accepted += 1
    with suppress(ConfigError):
        PUBLIC_KEY.parse(data.decode("latin-1"), "this")
        accepted += 1
    for rows, version in product((1, 2, 3), HEADERS):
        length = len(data) // rows
        batch = np.frombuffer(data[: rows * length], np.uint8).reshape(rows, length)
        assert sum(packets.size for packets in Joiner().join(batch)[0]) <= batch.size
        runs = list(wire.split(batch, version))
        assert b"".join(run.tobytes() for run in runs) == batch.tobytes()
        for run in runs:
            with suppress(PeerError):
                parsed = wire.parse(run, version)
                accepted += 1
                if isinstance(parsed, wire.Packets):
                    assert parsed.rows.shape == (len(parsed.sequences), parsed.group.width)
    return accepted


def neighbour(data):
    """One relay sends whatever it likes. The file must arrive. Returns the drops, by reason."""
    script = Script(data)
    network = small([2, 2], script.choice(list(Model)), rate=script.choice([1_000_000, None]))
    simulation, bad = Simulation(network), script.choice(["r1", "r3"])
    for link in network.links:
        simulation.set_link(link.sender, link.receiver, rate=1_000_000)
    recording = record(simulation)
    run = simulation.send(FILE)
    nodes = dict(simulation.machines)
    simulation.advance(1, until=lambda: any(entry[1] == bad for entry in recording))
    for _ in range(STEPS):
        heard = [batch[0] for _, *ends, batch, _ in recording if bad in ends]
        victim = script.choice([*network.upstreams(bad), *network.downstreams(bad)])
        forge = script.choice([_mutated, _coded, _coded, _report])
        sender, receiver = nodes[bad].links.senders[victim], nodes[bad].links.receivers[victim]
        batch = forge(script, heard[-1 - script.below(min(8, len(heard)))], sender, receiver)
        simulation.inject(bad, victim, batch)
        simulation.advance(script.choice([0, 0.001, 0.005, 0.02]))
    simulation.advance(120, until=lambda: run.finished_at is not None)
    assert run.delivered and files(simulation) == [FILE]
    links = [link for node in nodes.values() for link in node.stats.links.values()]
    return sum((link.drops for link in links), Counter())


def _mutated(script, genuine, sender, receiver):
    datagram = genuine.copy()
    for _ in range(script.below(3) if len(datagram) else 0):
        datagram[script.below(min(len(datagram), HEADERS[1].size))] = script.below(256)
    length = len(datagram) if script.below(4) else script.below(len(datagram) + 1)
    return np.tile(datagram[:length], (1 + script.below(3), 1))


def _coded(script, genuine, sender, receiver):
    parsed = None
    with suppress(PeerError):
        parsed = wire.parse(genuine[None])
    group = wire.Group(0, 0, 8, 0, bytes(wire.NAME_BYTES), 480)
    group = parsed.group if isinstance(parsed, wire.Packets) else group
    changes = [
        {},
        {},
        {"kind": script.below(4)},
        {"route": script.number() % 256},
        {"size": script.number() % 2**16},
        {"phase": script.number() % 2**16},
        {"width": script.number() % 600},
        {"name": script.take(1) + group.name[1:]},
    ]
    group = group._replace(**script.choice(changes))
    batch = sender.stamp(group, script.number() % 2**16, script.choice([1, 1, 2, 9]))
    rows = batch[:, HEADERS[1].size :]
    rows[:] = np.resize(np.frombuffer(script.take(1 + script.below(7)), np.uint8), rows.shape)
    return batch


def _report(script, genuine, sender, receiver):
    if not script.below(4):
        return wire.as_batch(wire.encode_probe(script.number()))
    honest = receiver.report(0.0)
    highest = (honest.highest + script.choice([0, 0, 1, 2, -1, 2**31])) % wire.SEQUENCE_SPACE
    fields = [honest.fingerprint, highest, script.number(), script.blob()]
    fields += [script.number(), script.number()]
    return wire.as_batch(wire.pack([1, int(wire.Kind.REPORT), *fields]))


def guard(data):
    """A relay with its own identity tags whatever it likes, from wherever it likes.

    The file must arrive. Returns the drops, by reason.
    """
    script = Script(data)
    model = script.choice(list(Model))
    network = small([2], model, 2, nat=script.choice([(), ["source"], ["sink"]]))
    simulation = Simulation(network)
    recording = record(simulation)
    run = simulation.send(FILE)
    nodes = dict(simulation.machines)
    for _ in range(STEPS):
        simulation.advance(script.choice([0, 0.0003, 0.001, 0.02]))
        victim = script.choice(["source", "sink"])
        peer = simulation.guarded["r1"].links.peers[victim]
        heard = [batch for _, *ends, batch, _ in recording if {*ends} == {"r1", victim}]
        batch = _message(script, heard[-1 - script.below(min(6, len(heard)))] if heard else None)
        if keypair := script.choice([peer._static, peer.current, peer.current, None]):
            batch = keypair.seal(batch)
        path = script.choice([simulation.hosts.origin("r1")] * 3 + [PathId("elsewhere", 1)])
        if node := simulation.guarded.get(victim):
            (node.side if not script.below(8) else node.links).receive(simulation.now, path, batch)
            simulation.poll(victim)
    simulation.advance(120, until=lambda: run.finished_at is not None)
    assert run.delivered and files(simulation) == [FILE]
    links = [link for node in nodes.values() for link in node.stats.links.values()]
    return sum((link.drops for link in links), Counter())


def _message(script, genuine):
    """One of the guard's own, often with a genuine stamp or cookie; or any datagram, altered."""
    if genuine is not None and not script.below(3):
        batch = np.tile(genuine[0], (script.choice([1, 2, 9]), 1))
        batch[-1, script.below(min(64, batch.shape[1]))] = script.below(256)
        return batch[:, : 1 + script.below(batch.shape[1])].copy() if script.below(2) else batch
    if not script.below(8):
        slicing = Slicing(512)
        group = wire.Group(
            0, 0, 8, 0, bytes(wire.NAME_BYTES), slicing.width(2 + script.below(3)), 2
        )
        batch = wire.blank_packets(group, 8, script.below(256), 2)
        batch[:, -group.width :] = 0
        slices = gathered(slicing.cut(batch))
        slices[script.below(4), 21 + script.below(48)] = script.below(256)
        return slices[script.below(2) :]
    fields = [script.blob(), script.take(1) * script.choice([0, 2, 16, 48, 52])]
    with suppress(PeerError):
        known = parse_message(b"" if genuine is None else genuine[0].tobytes())[1:]
        fields = [script.choice([field, *known]) for field in fields]
    return wire.as_batch(wire.encode(2, script.choice(list(wire.Kind)), *fields))


def insider(data):
    """Messages between the source and `sink1` have the right key, and no sense.

    That sink may fail, but not store a wrong byte, and `sink2` must get the file.
    Returns the verdict on `sink1`.
    """
    script = Script(data)
    network = small([], script.choice(list(Model)), script.choice([1, 2]), sinks=2)
    simulation = Simulation(network, timeout=5)
    run = simulation.send(FILE)
    sink, session = (
        simulation.machines["sink1"].user,
        simulation.machines["source"].user._sessions[0],
    )
    kinds = [kind for kind in get_args(messages.Message) if script.below(2)]
    simulation.advance(1, until=lambda: sink._transfer is not None)
    for _ in range(STEPS):
        message = script.fill(script.choice([*kinds, messages.Hash, messages.Status]))
        if script.below(2):
            sink._tell(simulation.now, sink._transfer, message)
        elif session._sealer:
            session.send(simulation.now, message, Spread.EVERY_LINK)
        simulation.poll("source")
        simulation.poll("sink1")
        simulation.advance(script.choice([0, 0.001, 0.005, 0.02]))
    simulation.advance(120, until=lambda: run.finished_at is not None)
    assert run.finished_at is not None
    assert run.verdicts["sink2"] is None and files(simulation, "sink2") == [FILE]
    assert all(FILE.startswith(part) for part in simulation.disks["sink1"].partial.values())
    assert files(simulation, "sink1") in ([], [FILE])
    return run.verdicts["sink1"]


def witness(data):
    """A relay signs whatever it likes: often its true report, with some numbers changed.

    The file must arrive, and no other link be blamed for junk. Returns the drops, by reason.
    """
    script = Script(data)
    simulation = Simulation(small([2, 2], script.choice(list(Model)), 2, rate=200_000))
    bad = script.choice(["r1", "r3"])
    flood = simulation.machines[bad].user.agent.flood
    send = flood.send
    flood.send = lambda message, to=None: send(_perjured(script, message), to)
    run = simulation.send(DATA)
    nodes, neighbours = dict(simulation.machines), simulation.network.neighbours(bad)
    for _ in range(STEPS):
        simulation.advance(script.choice([0, 0.005, 0.05]))
        victim = script.choice(list(neighbours))
        send(script.fill(script.choice(get_args(steering.Message))), victim)
        fragment = script.fill(script.choice([wire.Fragment, wire.Receipt]))
        kind = wire.Kind.FRAGMENT if len(fragment) > 1 else wire.Kind.RECEIPT
        if node := simulation.machines.get(victim):
            node.handle_batch(simulation.now, bad, wire.as_batch(wire.encode(2, kind, *fragment)))
        simulation.poll(bad)
    simulation.advance(120, until=lambda: run.finished_at is not None)
    assert run.delivered and files(simulation) == [DATA]
    verdicts = run.source.stats.verdicts
    assert all(bad in one for one in verdicts if one[2] in ("junk", "invented"))
    links = [link for node in nodes.values() for link in node.stats.links.values()]
    return sum((link.drops for link in links), Counter(one[2] for one in verdicts))


def _perjured(script, message):
    if not isinstance(message, steering.Report):
        return message
    rates, testimony = (
        [one if script.below(3) else script.number() for one in numbers]
        for numbers in (message.rates, message.testimony)
    )
    samples = [one if script.below(2) else script.take(25) for one in message.samples]
    return message._replace(rates=rates, testimony=testimony, samples=samples)
