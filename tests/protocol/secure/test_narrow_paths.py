"""A path that silently drops long datagrams is found, and named at both ends."""

from dataclasses import replace

import pytest

from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model
from rrnc_net.protocol.wire import Kind
from tests.attacks.rig import DATA, assert_delivers, small

HOPS = [("source", "r1"), ("r1", "r2"), ("r2", "sink")]


def chain(conditions, **settings):
    network = small([1, 1], Model.SHARED_SECRET, 2, mtu=1500, generation_size=16, rate=None)
    return Simulation(network, replace(conditions, rate=4e6), **settings)


def known(simulation, name):
    return [one[:3] for one in simulation.machines[name].links.narrow_paths.values()]


@pytest.mark.parametrize("hop", HOPS)
@pytest.mark.parametrize(("mtu", "delay"), [(1280, 0.001), (1467, 0.03), (700, 0.1)])
def test_in_mid_transfer_it_is_named_within_five_seconds(hop, mtu, delay):
    simulation = chain(Conditions(delay=delay), timeout=8)
    run = simulation.stream()
    simulation.advance(5, until=lambda: simulation.disks["sink"].written > 100_000)
    simulation.set_link(*hop, mtu=mtu)
    simulation.advance(5)
    assert known(simulation, "source") == known(simulation, "sink") == [(*hop, mtu)]
    simulation.advance(10)
    assert f"from {hop[0]} to {hop[1]} drops packets over {mtu} bytes" in run.verdicts["sink"]


def test_an_idle_link_is_measured_and_a_later_source_is_told():
    simulation = chain(Conditions())
    simulation.set_link("r2", "sink", mtu=1280)
    simulation.advance(2)
    simulation.send(DATA)
    simulation.advance(0.05)
    assert known(simulation, "source") == [("r2", "sink", 1280)]


def test_a_verdict_expires():
    simulation = chain(Conditions())
    simulation.set_link("r1", "r2", mtu=1280)
    simulation.advance(2)
    assert known(simulation, "r1") and known(simulation, "sink")
    simulation.advance(61)
    assert not any(known(simulation, name) for name in simulation.machines)


def test_the_mtu_that_is_named_works():
    simulation = Simulation(small([1], version=2, mtu=1280), Conditions(mtu=1280))
    assert_delivers(simulation)
    assert not known(simulation, "r1")


@pytest.mark.parametrize("seed", range(4))
def test_loss_neither_hides_it_nor_passes_for_it(seed):
    simulation = chain(Conditions(loss=0.2, delay=0.005), seed=seed)
    simulation.set_link("r2", "sink", mtu=1280)
    simulation.stream()
    simulation.advance(8)
    assert known(simulation, "r2") == [("r2", "sink", 1280)]
    assert not any(one[0] != "r2" for one in known(simulation, "r1"))


def test_an_outage_is_no_narrow_path():
    simulation = chain(Conditions())
    simulation.stream()
    simulation.advance(0.5)
    simulation.set_link("r1", "r2", delay=0.03)  # for more in flight
    simulation.advance(3)
    simulation.set_link("r1", "r2", loss=1.0)
    simulation.advance(1)
    simulation.set_link("r1", "r2", loss=0.0)
    simulation.advance(2)
    assert simulation.machines["r1"].stats.links["r2"].lost_packets >= 8
    assert not known(simulation, "r1")


@pytest.mark.parametrize("link", [b"source r2", b"r1 r2", b"\xff", b"r1 sink\n"])
def test_a_neighbour_can_speak_only_of_links_beyond_it(link):
    simulation = Simulation(small([2], version=2))
    simulation.stream()
    simulation.advance(0.1)
    for name in link, b"r1 sink":
        peer = simulation.guarded["r1"].links.peers["source"]
        peer.tell(simulation.now, Kind.NARROW_PATH, name, (500).to_bytes(2))
    simulation.advance(0.1)
    assert simulation.machines["source"].stats.links["r1"].drops["out-of-range"] == 1
    assert known(simulation, "source") == [("r1", "sink", 500)]
