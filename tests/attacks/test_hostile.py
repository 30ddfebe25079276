"""Strangers, recordings and invented groups."""

import gc
import sys
from collections import deque
from functools import partial
from random import Random
from types import FunctionType, ModuleType

import numpy as np
import pytest

from rrnc_net import limits
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.header import HEADERS
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.keys import End
from rrnc_net.protocol.crypto.sealing import Handshake, Session
from rrnc_net.protocol.wire import Group, Kind
from rrnc_net.protocol.wire.messages import Hello, Offer
from tests.attacks.rig import DATA, assert_delivers, both_models, files, record, small


def footprint(machine):
    """The bytes of all that a machine refers to, apart from code."""
    seen, pending, size = set(), deque([machine]), 0
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, type | ModuleType | FunctionType):
            continue
        seen.add(id(item))
        size += sys.getsizeof(item)
        pending += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return size


def hello(simulation, key, token):
    handshake = Handshake(key, "sink", End.SOURCE, Random(token).randbytes)
    return handshake.seal(token, Hello(1, simulation.network.fingerprint))


def test_without_the_key_the_side_socket_gives_no_reply_and_keeps_nothing():
    simulation, random = Simulation(small([1])), Random("stranger")
    sink = simulation.machines["sink"]

    def knock(times):
        for _ in range(times):
            key, token = random.randbytes(32), random.randbytes(16)
            offer = Session(key, "sink", End.SOURCE, token, token).seal(Offer(key, 1, key))
            for datagram in hello(simulation, key, token), offer, token, b"":
                sink.handle_side(0.0, datagram, token)
        output = sink.poll(0.0)
        assert not (output.side or output.batches or output.events)
        return footprint(sink)

    assert knock(300) == knock(300)
    assert sink.stats.drops == {"wrong-key": 600, "stale-session": 600, "malformed": 1200}
    sink.handle_side(0.0, hello(simulation, simulation.keys["sink"], bytes(16)), "friend")
    assert [origin for origin, _ in sink.poll(0.0).side] == ["friend"]


def test_hellos_are_answered_once_and_remembered_within_a_cap():
    simulation = Simulation(small([1]))
    sink, sizes = simulation.machines["sink"], []
    for number in range(4 * limits.REMEMBERED_HELLOS):
        datagram = hello(simulation, simulation.keys["sink"], number.to_bytes(16))
        for _ in range(2):
            sink.handle_side(0.0, datagram, "source")
        assert len(sink.poll(0.0).side) == 1
        if (number + 1) % (2 * limits.REMEMBERED_HELLOS) == 0:
            sizes.append(footprint(sink))
    assert sizes[1] <= sizes[0] + 100


def play_back(simulation, recording, receiver):
    for time, sender, to, batch, side in recording:
        if to == receiver:
            inject = partial(simulation.inject, sender, to, batch, side=side)
            simulation.at(simulation.now + time, inject)
    simulation.advance(5)


@both_models
@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("later", [0, 1])
def test_a_recorded_transfer_writes_nothing(model, restarted, later):
    simulation = Simulation(small([1], model))
    recording = record(simulation)
    assert_delivers(simulation)
    simulation.taps.clear()
    for _ in range(later):
        assert_delivers(simulation, b"another")
    simulation.advance(2 * limits.GROUP_SECONDS)  # the links forget the groups
    simulation.kill("r1")
    if restarted:
        simulation.start("sink")
    sink, disk = simulation.machines["sink"], simulation.disks["sink"]
    # After a jump, the link takes the old sequence numbers for new ones.
    sink.handle_batch(simulation.now, "r1", wire.as_batch(wire.encode_probe(12345)))
    before = disk.written, list(disk.endings)
    places = sink.stats, sink.stats.links["r1"]
    for place in places:
        place.drops.clear()

    play_back(simulation, recording, "sink")
    assert (disk.written, disk.endings) == before and not disk.partial
    refused = places[0].drops + places[1].drops
    assert refused["unknown-transfer"] and (refused["stale-session"] or refused["replayed"])


@both_models
def test_recorded_confirmations_do_not_convince_a_source(model):
    simulation = Simulation(small([1], model), timeout=2)
    recording = record(simulation)
    assert_delivers(simulation)
    simulation.taps.clear()
    simulation.kill("r1")
    simulation.kill("sink")
    run, stats = simulation.send(DATA), simulation.machines["source"].stats
    play_back(simulation, recording, "source")
    assert "no answer" in run.verdicts["sink"]
    assert (stats.drops + stats.links["r1"].drops)["stale-session"]


@pytest.mark.parametrize(
    ("bad", "victim", "kind"),
    [
        ("r1", "r3", Kind.LONG),
        ("r1", "r3", Kind.SHORT_DOWN),
        ("r3", "r1", Kind.SHORT_UP),
        ("r3", "sink", Kind.LONG),
        ("r3", "sink", Kind.SHORT_DOWN),
        ("r1", "source", Kind.SHORT_UP),
    ],
)
def test_invented_groups_leave_a_node_bounded_and_the_file_exact(bad, victim, kind, monkeypatch):
    # Caps a tenth of the size are reached ten times sooner.
    for cap in "UPSTREAM_BYTES", "SHORT_UPSTREAM_BYTES", "QUEUED_JOBS", "CACHED_QUOTAS":
        monkeypatch.setattr(limits, cap, getattr(limits, cap) // 10)
    simulation, random = Simulation(small([2, 2], Model.SHARED_SECRET)), Random(0)
    sender = simulation.machines[bad].links.senders[victim]
    run, node, sizes = simulation.send(DATA), simulation.machines[victim], []
    simulation.advance(1, until=lambda: simulation.disks["sink"].written > 0)
    for _ in range(2):
        for _ in range(1500):
            place = random.randint(8, 32), random.randrange(limits.QUOTA_SLOTS)
            batch = sender.stamp(Group(kind, 0, *place, random.randbytes(14), 480), 32, 2)
            batch[:, HEADERS[1].size :] = random.randrange(256)
            node.handle_batch(simulation.now, bad, batch)
            simulation.poll(victim)
        sizes.append(footprint(node))
    assert node.stats.links[bad].received_packets >= 6000 and run.finished_at is None
    assert sizes[1] - sizes[0] < 200_000  # of 1.4 MB of rows; the size swings as timers are swept
    simulation.advance(120, until=lambda: run.finished_at is not None)
    assert run.delivered and files(simulation) == [DATA]
