"""One host's cap, on the simulator's virtual clock."""

import pytest

from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model
from tests.attacks.rig import small

CAP = 600_000


@pytest.mark.parametrize(
    ("version", "model", "declared"),
    [(1, Model.SECRET_CHANNEL, 4_000_000), (2, Model.SHARED_SECRET, None)],
)
@pytest.mark.parametrize(("node", "widths"), [("source", [2]), ("r1", [1, 2]), ("sink", [2])])
def test_a_host_uses_its_cap_and_no_more(node, widths, version, model, declared):
    network = small(widths, model, version, rate=declared, mtu=1500, generation_size=16)
    simulation = Simulation(network, Conditions(rate=4e6, delay=0.01), bwlimits={node: CAP})
    links = [(link.sender, link.receiver) for link in network.links]
    links = [ends for ends in links if ends[node == "sink"] == node]
    simulation.stream()
    simulation.advance(8)
    before = [simulation.traffic(*ends) for ends in links]
    written = simulation.disks["sink"].written
    simulation.advance(10)
    carried = [
        0.8 * (simulation.traffic(*ends) - earlier).carried_bytes
        for ends, earlier in zip(links, before, strict=True)
    ]
    assert 0.9 * CAP < sum(carried) < 1.08 * CAP and min(carried) > 0.35 * CAP
    assert 0.8 * (simulation.disks["sink"].written - written) > 0.7 * CAP
