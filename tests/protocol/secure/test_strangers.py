"""Whoever has no identity: with junk, with recordings, and racing the genuine datagrams."""

from collections import Counter
from random import Random

import numpy as np
import pytest

from rrnc_net import limits
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto import noise
from rrnc_net.protocol.secure.handshake import Dialler
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.secure.tags import TAG
from rrnc_net.protocol.wire import Kind
from tests.attacks.rig import DATA, assert_delivers, both_models, files, record, small
from tests.attacks.test_hostile import footprint

THIEF = PathId("thief", 9)


def behind_nat(model=Model.SHARED_SECRET):
    nat = ["source", "sink"] if model is Model.SHARED_SECRET else ["source"]
    return Simulation(small([1], model, 2, nat), Conditions(delay=0.005))


def give(simulation, receiver, batch, path=THIEF, side=False):
    if node := simulation.guarded.get(receiver):
        (node.side if side else node.links).receive(simulation.now, path, batch.copy())
        simulation.poll(receiver)


def drops(simulation, name):
    stats = simulation.machines[name].stats
    return sum((link.drops for link in stats.links.values()), stats.drops)


@pytest.fixture
def exchanges(monkeypatch):
    """Counts the Diffie-Hellmans."""
    calls, real = [], noise._dh
    monkeypatch.setattr(noise, "_dh", lambda *keys: calls.append(None) or real(*keys))
    return calls


def test_junk_draws_no_reply_costs_no_exchange_and_leaves_no_state(exchanges):
    simulation, random, sizes = behind_nat(), Random(0), []
    simulation.advance(1)
    exchanges.clear()
    indices = list(simulation.guarded["r1"].links._keypairs)
    for _ in range(2):
        for number in range(300):
            datagram = bytearray(wire.encode(2, Kind(number % 16), bytes(12), bytes(16)))
            datagram[5:21] = random.choice([*indices, b"none"]) + random.randbytes(12)
            for data in datagram, random.randbytes(1 + number):
                give(simulation, "r1", wire.as_batch(bytes(data)), PathId("thief", number))
        sizes.append(footprint(simulation.guarded["r1"].links.peers["sink"]._responder))
        sizes.append(footprint(simulation.guarded["r1"].links._owners))
    assert not simulation.hosts.misdirected and not exchanges
    assert abs(sum(sizes[2:]) - sum(sizes[:2])) < 200  # the counts have grown
    assert drops(simulation, "r1").total() == 1200
    assert {"forged", "unknown-key", "unknown-identity"} <= drops(simulation, "r1").keys()


@both_models
@pytest.mark.parametrize("forges_the_address", [False, True])
def test_a_recording_draws_no_reply(model, forges_the_address, exchanges):
    simulation = behind_nat(model)
    recording = record(simulation)
    assert_delivers(simulation)
    simulation.advance(2)
    played, addresses = list(recording), simulation.machines["r1"].stats.links["sink"].address
    recording.clear()
    exchanges.clear()
    for _, sender, receiver, batch, side in played:
        path = simulation.hosts.origin(sender) if forges_the_address else THIEF
        give(simulation, receiver, batch, path, side)
    assert not recording and not simulation.hosts.misdirected and not exchanges
    assert simulation.machines["r1"].stats.links["sink"].address == addresses
    assert drops(simulation, "r1")["replayed"] >= 3


def test_after_a_restart_a_recording_draws_only_cookies_no_longer_than_its_knocks(exchanges):
    simulation = behind_nat()
    recording = record(simulation)
    assert_delivers(simulation)
    played = [batch for _, _, receiver, batch, _ in recording if receiver == "r1"]
    simulation.start("r1")
    exchanges.clear()
    for batch in played:
        give(simulation, "r1", batch)
    knocks = sum(batch.size for batch in played if batch[0, 2] == Kind.KNOCK)
    assert 0 < simulation.hosts.misdirected[THIEF] <= knocks and not exchanges
    assert not any(peer.paths() for peer in simulation.guarded["r1"].links.peers.values())
    assert_delivers(simulation, DATA[::-1])


@both_models
def test_a_thief_who_wins_every_race_takes_no_link(model):
    simulation, stolen = behind_nat(model), Counter()

    def race(sender, receiver, batch, side):
        if node := simulation.guarded.get(receiver):
            copy = batch.copy()
            copy[:, 64:] ^= batch[0, 2] == Kind.LONG  # rows are not tagged
            (node.side if side else node.links).receive(simulation.now, THIEF, copy)
            stolen[batch[0, 2] == Kind.KNOCK] += batch.size
        return True

    simulation.taps.append(race)
    simulation.at(0.2, lambda: simulation.hosts.move("source"))
    assert_delivers(simulation, DATA * 2)
    assert 0 < simulation.hosts.misdirected[THIEF] <= stolen[True] < stolen[False]
    assert drops(simulation, "r1")["unproven-address"] > 50
    assert not simulation.machines["sink"].stats.links["r1"].polluted_packets


def test_a_thief_who_is_several_knocks_ahead_blocks_no_handshake():
    simulation, raced = (
        Simulation(small([], Model.SHARED_SECRET, 2, ["source"]), Conditions(delay=0.6)),
        [],
    )

    def race(sender, receiver, batch, side):
        if batch[0, 2] == Kind.KNOCK:
            raced.append(simulation.guarded["sink"].links.receive(simulation.now, THIEF, batch))
        return True

    simulation.taps.append(race)
    assert assert_delivers(simulation, b"x").finished_at < 8 and len(raced) > 4


def test_a_neighbours_goodbyes_buy_it_few_handshakes(exchanges):
    simulation = Simulation(small([], Model.SHARED_SECRET, 2, ["sink"]))
    simulation.stream()
    for _ in range(500):
        simulation.guarded["source"].links.peers["sink"].say_goodbye(simulation.now)
        simulation.poll("source")
        simulation.advance(0.002)
    assert 8 * 5 < len(exchanges) < 8 * (limits.HANDSHAKES_PER_SECOND + 5)


def test_a_neighbour_cannot_aim_a_node_at_an_address_that_it_does_not_hold():
    simulation = behind_nat()
    simulation.advance(1)
    simulation.kill("sink")
    victim, sent = PathId("victim", 1), []

    def spoof(sender, receiver, batch, side):
        if sender == "sink":
            sent.append(batch.size)
            simulation.guarded["r1"].links.receive(simulation.now, victim, batch.copy())
            simulation.at(simulation.now, lambda: simulation.poll("r1"))
        return sender != "sink"

    simulation.taps.append(spoof)
    simulation.start("sink")
    simulation.send(DATA)
    simulation.advance(5)
    assert 0 < simulation.hosts.misdirected[victim] <= sum(sent)


def test_a_neighbours_flood_of_handshakes_is_capped(exchanges):
    simulation = Simulation(small([], Model.SHARED_SECRET, 2))
    simulation.send(DATA * 4)
    simulation.advance(0.1)
    peer, guard = (
        simulation.guarded["sink"].links.peers["source"],
        simulation.guarded["source"].links,
    )
    responder, path = guard.peers["sink"]._responder, simulation.hosts.origin("sink")
    accepted = 0
    for _ in range(400):
        dialler = Dialler(peer._dialler._terms)
        (knock,) = dialler.retry(0, [path])
        cookie = responder.on_knock(simulation.now, *knock[:1], *knock[2:])
        initiation = dialler.on_cookie(0, path, *cookie[2:])
        exchanges.clear()
        give(simulation, "source", peer._static.seal(peer._message(*initiation[1:])), path)
        accepted += bool(exchanges)
        simulation.advance(0.001)
    assert 0 < accepted <= 0.4 * limits.HANDSHAKES_PER_SECOND + 1
    assert len(responder._starts) == limits.REMEMBERED_STARTS and len(guard._keypairs) <= 5
    simulation.advance(5)
    assert files(simulation) == [DATA * 4]


def test_sifting_a_flood_leaves_the_genuine_datagrams_in_long_runs():
    simulation, random = behind_nat(), Random(0)
    simulation.advance(1)
    keypair = simulation.guarded["sink"].links.peers["r1"].current
    guard, path = simulation.guarded["r1"].links, simulation.hosts.origin("sink")
    genuine = keypair.seal(wire.blank_packets(wire.Group(0, 0, 8, 0, bytes(14), 99, 2), 8, 0, 20))
    forged = genuine.copy()
    forged[:, TAG] = 0
    mixed = [
        one
        for good, bad in zip(genuine, forged, strict=True)
        for one in (random.randbytes(random.randint(1, 200)), bad.tobytes(), good.tobytes())
    ]
    buffer, runs = np.frombuffer(bytearray(b"".join(mixed)), np.uint8), [(len(d), 1) for d in mixed]
    assert guard.sift(simulation.now, path, buffer.data, runs) == runs  # no flood is known of yet
    guard.receive(simulation.now, path, forged)
    assert guard.sift(simulation.now, path, buffer.data, runs) == [(genuine.shape[1], 20)]
    assert buffer[: genuine.size].tobytes() == genuine.tobytes()
    drops = simulation.machines["r1"].stats.links["sink"].drops
    assert (drops.total(), drops["forged"]) == (60, 40)
