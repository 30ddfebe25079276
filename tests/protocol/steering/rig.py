"""Version 2 on slow links with no declared rate, and a stream whose goodput can be read."""

from dataclasses import replace

from rrnc_net import attacks
from rrnc_net.lab.rehearsal import Scenario, honest_flows, undeclared
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import layered
from rrnc_net.protocol.steering.disputes import PROOF_OF_MALICE

RATE = 500_000
SHAPE = {"generation_size": 16}  # headers and hashes then leave about 0.9
LINK = Conditions(delay=0.005)


def mesh(widths, model=Model.SECRET_CHANNEL, **changes):
    return layered(widths, model=model, rate=RATE, **SHAPE | changes)


class Steered:
    """`true` has the links' real rates. A kind may be "dead"."""

    def __init__(self, true, bad=(), link=LINK, **settings):
        self.bad = dict(bad)
        network, self.scenario = undeclared(true, Scenario(attacks=self.bad, others=link))
        self.attacks = {n: attacks.find(kind) for n, kind in self.bad.items() if kind != "dead"}
        self.simulation = simulation = Simulation(
            replace(network, version=2),
            links=self.scenario.links,
            least_polling=0.008,
            attacks=self.attacks,
            **settings,
        )
        for name in self.bad.keys() - self.attacks.keys():
            simulation.kill(name)

    def stream(self, seconds, seekable=False):
        self.source = self.simulation.stream(seekable=seekable).source
        self.simulation.advance(seconds)
        return self

    def goodput(self, seconds, sink=None):
        """Over the next seconds, at this sink or the slowest, in bit/s."""
        disks = [disk for name, disk in self.simulation.disks.items() if sink in (None, name)]
        before = [disk.written for disk in disks]
        self.simulation.advance(seconds)
        return 8 * min(d.written - old for d, old in zip(disks, before, strict=True)) / seconds

    def share(self, seconds):
        scenario = replace(self.scenario, attacks=self.bad)
        return self.goodput(seconds) / min(honest_flows(self.simulation.network, scenario).values())

    def agent(self, name):
        return self.simulation.machines[name].user.agent

    @property
    def verdicts(self):
        return set(self.source.stats.verdicts)

    @property
    def used(self):
        return {name for flow in self.source.steerer.plan.flows for edge in flow for name in edge}

    def assert_no_honest_link_is_blamed(self):
        blamed = [one[:2] for one in self.verdicts if one[2] in PROOF_OF_MALICE]
        assert [edge for edge in blamed if self.bad.keys().isdisjoint(edge)] == []
