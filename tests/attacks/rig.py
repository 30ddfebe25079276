"""Small, slow networks, on which a transfer of several generations costs little CPU."""

from dataclasses import replace
from random import Random

import pytest

from rrnc_net import attacks
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import layered
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.sink import Sink

DATA = Random(1).randbytes(22_000)  # six generations

both_models = pytest.mark.parametrize("model", list(Model))


def small(widths, model=Model.SECRET_CHANNEL, version=1, nat=(), **changes):
    settings = {"rate": 1_000_000, "mtu": 576, "generation_size": 8} | changes
    network = replace(layered(widths, model=model, **settings), version=version)
    sides = dict.fromkeys(nat)
    if any(network.nodes[name].side for name in nat):
        sides["source"] = network.nodes["source"].address
    return network.with_addresses(dict.fromkeys(nat), sides)


def attacked(network, kinds, **settings):
    malice = {name: attacks.find(kind) for name, kind in kinds.items()}
    return Simulation(network, attacks=malice, **settings)


def replace_node(simulation, name, network):
    """Restart a relay or a sink with another network file."""
    links = Links(network, name, Random(0).randbytes)
    if name in network.sinks:
        simulation.machines[name] = NodeMachine(
            links, Sink(FlowLinks(links), simulation.keys[name], 2)
        )
    else:
        simulation.machines[name] = RelayNode(links)
    return simulation.machines[name]


def files(simulation, sink="sink"):
    return list(simulation.disks[sink].files.values())


def assert_delivers(simulation, data=DATA):
    run = simulation.transfer(data)
    assert run.verdicts == dict.fromkeys(simulation.network.sinks)
    for sink in simulation.network.sinks:
        assert files(simulation, sink)[-1] == data
    return run


def record(simulation):
    """A list that grows by (time, sender, receiver, batch, side) for all that is sent."""
    recording = []

    def tap(sender, receiver, batch, side):
        recording.append((simulation.now, sender, receiver, batch.copy(), side))
        return True

    simulation.taps.append(tap)
    return recording
