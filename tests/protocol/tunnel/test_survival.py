"""What a tunnel's connections live through, and what they are told when they cannot."""

from dataclasses import replace

import pytest

from rrnc_net import attacks
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import from_links
from rrnc_net.protocol.steering.disputes import PROOF_OF_MALICE
from tests.protocol.tunnel.rig import LINK, RATE, Switch, Tunnelled, mesh, noise

DATA = noise(400_000)


def under_way(net):
    client = net.open(data=DATA, finish=True)
    net.until(lambda: len(client.received) > len(DATA) // 4)
    return client


def assert_ends_well(net, client, within=8):
    net.until(lambda: client.at_eof or client.failure, within)
    assert client.failure is None and client.received == DATA


def blamed(net, end):
    verdicts = net.simulation.machines[end].stats.verdicts
    return {one[:2] for one in verdicts if one[2] in PROOF_OF_MALICE}


def test_a_relay_dies():
    net = Tunnelled(mesh([2, 2]))
    client = under_way(net)
    net.simulation.kill("r3")
    assert_ends_well(net, client)
    assert net.round_trip(net.open()) < 0.1


def test_a_relay_restarts():
    net = Tunnelled(mesh([1, 1]))
    client = under_way(net)
    net.simulation.start("r1")
    assert_ends_well(net, client)


def test_polluters_are_routed_around_in_both_directions():
    net = Tunnelled(mesh([2, 2]), bad={"r1": Switch, "r4": Switch})
    client = under_way(net)
    for attack in net.attacks.values():
        attack.on = True
    assert_ends_well(net, client, within=15)
    for end in "source", "sink":
        assert blamed(net, end) and all({"r1", "r4"} & {*edge} for edge in blamed(net, end))


def test_keystrokes_alone_get_a_polluter_found():
    net = Tunnelled(mesh([2, 1]), bad={"r1": "pollute"})
    client = net.open()
    trips = [net.round_trip(client) for _ in range(40)]
    assert net.attacks["r1"].counts["altered"] and max(trips[-10:]) < 0.06


@pytest.mark.parametrize("kind", attacks.KINDS)
@pytest.mark.slow
def test_every_kind_of_attack(kind):
    net = Tunnelled(mesh([2, 2], rate=RATE // 4, mtu=576), bad={"r1": kind})
    client = net.open(data=DATA[:40_000], finish=True)
    net.until(lambda: client.at_eof or client.failure)
    assert client.received == DATA[:40_000] and net.attacks["r1"].counts.total()
    assert all("r1" in edge for end in ("source", "sink") for edge in blamed(net, end))


@pytest.mark.parametrize("mover", ["source", "sink"])
def test_an_end_behind_nat_changes_its_address(mover):
    network = mesh([1], model=Model.SHARED_SECRET).with_addresses({"source": None, "sink": None})
    net = Tunnelled(network)
    client = under_way(net)
    net.simulation.hosts.move(mover)
    assert_ends_well(net, client)
    assert net.simulation.hosts.misdirected


@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.parametrize("restarted", ["source", "sink"])
def test_when_an_end_restarts_its_connections_are_reset_and_new_ones_work(restarted, busy):
    net = Tunnelled(mesh([2, 2]), replace(LINK, delay=0.01, loss=0.02))
    client = under_way(net) if busy else net.open()
    net.simulation.advance(0 if busy else 7)
    survivor = client if restarted == "sink" else net.served[0]
    net.start(restarted)
    began = net.now
    while True:
        fresh = net.open(data=b"again", finish=True)
        net.until(lambda one=fresh: one.at_eof or one.failure)
        if fresh.at_eof:
            break
    assert fresh.received == b"again" and net.now - began < 3
    assert survivor.failure == f"{restarted} has restarted" and not survivor.at_eof


def test_when_the_far_end_is_gone_connections_are_reset_at_the_timeout():
    net = Tunnelled(mesh([1]), timeout=4)
    client = net.open()
    net.round_trip(client)
    net.simulation.kill("r1")
    net.until(lambda: client.failure and net.served[0].failure, within=6)
    assert "no progress for 4 s" in client.failure and not client.at_eof


def test_each_pair_of_ends_has_a_tunnel_of_its_own():
    ends = [("a", "r"), ("b", "r"), ("r", "x"), ("r", "y")]
    net = Tunnelled(replace(from_links([(*one, RATE) for one in ends]), version=2))
    pairs = [(source, sink) for source in "ab" for sink in "xy"]
    clients = [net.open(ends=pair, data=noise(50_000, str(pair)), finish=True) for pair in pairs]
    net.until(lambda: all(client.at_eof for client in clients))
    assert [client.received for client in clients] == [noise(50_000, str(p)) for p in pairs]
