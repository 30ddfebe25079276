"""A closed port or a dead link is named, with its address, by the ends that time out."""

import pytest

from rrnc_net.lab.simulator import Simulation
from rrnc_net.network import shapes
from rrnc_net.network.model import Model
from rrnc_net.protocol import diagnosis

SIDE, SHARED = Model.SECRET_CHANNEL, Model.SHARED_SECRET


def blocked(model, node, *, side=False):
    """The source's reason, and the simulation, when nothing reaches one port of this node."""
    simulation = Simulation(shapes.layered([1], model=model, rate=10_000_000), timeout=2)
    simulation.taps.append(lambda _, to, __, on_side: (to, bool(on_side)) != (node, side))
    reason = simulation.transfer(bytes(200_000)).verdicts["sink"]
    simulation.advance(3)
    return reason, simulation, simulation.network.nodes


def port(address):
    return f"UDP port {address.port} on {address.host}"


def test_a_sinks_closed_port_beside_an_open_side_port():
    reason, simulation, nodes = blocked(SIDE, "sink")
    ((_, at_sink),) = simulation.disks["sink"].endings
    for text in reason, at_sink:
        assert text.index(port(nodes["sink"].address)) < text.index("relays")
    assert f"nothing has arrived from r1 at {nodes['r1'].address}" in at_sink


@pytest.mark.parametrize("model", Model)
def test_a_closed_port_that_keeps_the_offer_out(model):
    reason, simulation, nodes = blocked(model, "sink", side=model is SIDE)
    for text in reason, diagnosis.before_any_offer(simulation.machines["sink"].links, 2):
        assert port(nodes["sink"].side or nodes["sink"].address) in text


@pytest.mark.parametrize(("model", "node"), [(SIDE, "r1"), (SHARED, "r1"), (SHARED, "source")])
def test_a_first_link_that_is_closed_at_either_end(model, node):
    reason, _, nodes = blocked(model, node)
    assert f"no answer from r1 at {nodes['r1'].address}" in reason
    assert port(nodes["source"].address) in reason and "malicious" not in reason


def test_a_lost_address_explains_only_a_timeout():
    assert diagnosis.unless_address_lost("the disk is full", ["10.0.0.1"]) == "the disk is full"
