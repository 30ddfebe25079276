"""The networks of each row. Rates are undeclared unless a case says otherwise."""

from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from math import exp
from random import Random
from typing import NamedTuple

from rrnc_net.lab.rehearsal import Conditions, Outcome, Scenario, rehearse, undeclared
from rrnc_net.network.cuts import SinkCuts
from rrnc_net.network.model import Model, Network
from rrnc_net.network.shapes import from_links, layered

MBIT = 1_000_000
FRAME_BYTES = 1514

Trace = tuple[float, ...]


class Case(NamedTuple):
    network: Network  # with its true rates
    scenario: Scenario
    seconds: int
    warm_up: int
    declared: bool = False

    def run(self, model: Model, seed: int = 0) -> Outcome:
        links = [(link.sender, link.receiver, link.rate) for link in self.network.links]
        setup = from_links(links, model=model), self.scenario
        setup = setup if self.declared else undeclared(*setup)
        return rehearse(*setup, seconds=self.seconds, warm_up=self.warm_up, seed=seed)

    def share(self, outcome: Outcome) -> float:
        """Of the honest flow; under attack, of what `rrnc plan` promises, if anything."""
        if not (bad := self.scenario.attacks.keys()):
            return outcome.share
        promised = SinkCuts(self.network, self.network.sinks[0]).outlook(bad).rate
        return outcome.goodput() / (promised or outcome.honest_flow)


def chain(*hops: Conditions, seconds: int, warm_up: int, declared: bool = False) -> Case:
    names = ["source", *(f"r{number}" for number in range(1, len(hops))), "sink"]
    links = dict(zip(pairwise(names), hops, strict=True))
    network = from_links([(*ends, hop.rate and int(hop.rate)) for ends, hop in links.items()])
    scenario = Scenario(links, side_delay=sum(hop.delay for hop in hops))
    return Case(network, scenario, seconds, warm_up, declared)


def long_link(mbit: float, round_trip: float) -> Case:
    return chain(Conditions(mbit * MBIT, round_trip / 2), seconds=25, warm_up=10)


def lossy_chain(*hops: tuple[float, float]) -> Case:
    """Each hop is its Mbit/s and its loss."""
    return chain(*(Conditions(r * MBIT, loss=loss) for r, loss in hops), seconds=9, warm_up=3)


def slow_chains(kbit: int) -> list[Case]:
    """With queues from two packets to ten seconds, behind a fast hop or not, declared or not."""
    cases = []
    for queue, fast, declared in product((2 * FRAME_BYTES, 8000, 1250 * kbit), (0, 1), (0, 1)):
        slow = Conditions(1000 * kbit, 0.010, queue_bytes=queue)
        first = Conditions(100 * MBIT) if fast else slow
        cases.append(chain(first, slow, seconds=240, warm_up=0, declared=bool(declared)))
    return cases


def uplinks(traces: Sequence[Trace]) -> Case:
    """Side by side, each 25 ms long. Several lead to relays of their own."""
    radios = [Conditions(delay=0.025, trace=trace) for trace in traces]
    if len(radios) == 1:
        return chain(*radios, seconds=60, warm_up=5)
    network = layered([len(radios)])
    links = {("source", name): radio for name, radio in zip(network.relays, radios, strict=True)}
    return Case(network, Scenario(links, side_delay=0.030, others=Conditions(delay=0.005)), 60, 5)


def fading(seed: int) -> Trace:
    """A made-up cellular link: it wanders around 3 Mbit/s, and now and then stops."""
    random, level, trace = Random(seed), 0.0, []
    while len(trace) < 600:
        level = 0.95 * level + random.gauss(0, 0.2)
        trace += [0.0] * 6 if random.random() < 0.01 else [3000 * exp(level)]
    return tuple(trace)


def parallel(mbit: float, kind: str, declared: bool, seconds: int = 9) -> Case:
    network = layered([3], rate=int(mbit * MBIT))
    return Case(network, Scenario(attacks={"r1": kind}), seconds, seconds // 3, declared)


def mesh(attacks: Mapping[str, str], mbit: float = 4) -> Case:
    return Case(layered([3, 3, 3], rate=int(mbit * MBIT)), Scenario(attacks=attacks), 15, 5, True)


def merge(mbit: float = 100) -> Case:
    """A polluter and an honest relay a tenth as fast feed a third."""
    fast, slow = int(mbit * MBIT), int(mbit * MBIT / 10)
    links = [("source", "r1", fast), ("r1", "r3", fast), ("r3", "sink", fast)]
    links += [("source", "r2", slow), ("r2", "r3", slow)]
    return Case(from_links(links), Scenario(attacks={"r1": "pollute"}), 9, 3)
