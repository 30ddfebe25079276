"""A network and its scenario from a seed.

case = generate(7, declared=False)
print(rehearse(case.network, case.scenario).share)
"""

from dataclasses import replace
from random import Random
from typing import NamedTuple

from benchmarks.generated.shapes import SHAPES
from rrnc_net.lab.rehearsal import Conditions, Scenario, honest_flows, undeclared
from rrnc_net.network.model import Model, Network
from rrnc_net.network.shapes import from_links

NODES = 3, 30
SINKS = 1, 1, 1, 2, 2, 3
SPREADS = 1, 2, 4, 10, 20, 20  # of a network's rates: the fastest over the slowest, at most
LOSSES = 0.0, 0.01, 0.03, 0.10  # a network's highest
DELAY_SECONDS = 0.0001, 0.040
# Lower, and one generation more or less would move a share by over 3%. Higher costs CPU time.
HONEST_FLOW_BITS = 2.5e6, 5e6
FASTEST_LINK_BITS = 20e6


class Case(NamedTuple):
    shape: str
    network: Network
    scenario: Scenario


def generate(
    seed: int,
    *,
    declared: bool = True,
    model: Model = Model.SECRET_CHANNEL,
    nodes: tuple[int, int] = NODES,
) -> Case:
    """The seed alone sets the links, so that the variants can be compared."""
    random = Random(seed)
    shape = list(SHAPES)[seed % len(SHAPES)]
    count = random.randint(*nodes)
    relays = range(1, count - min(random.choice(SINKS), count - 2))
    sinks = range(relays.stop, count)
    names = ["s", *(f"r{n}" for n in relays), *(f"t{n + 1}" for n in range(len(sinks)))]
    edges = [(names[a], names[b]) for a, b in sorted(SHAPES[shape](random, relays, sinks))]

    spread, loss = random.choice(SPREADS), random.choice(LOSSES)
    delays = sorted(_log_uniform(random, *DELAY_SECONDS) for _ in range(2))
    delays = random.choice([delays, DELAY_SECONDS, (delays[1], DELAY_SECONDS[1])])
    links = {
        edge: Conditions(
            rate=1e6 * _log_uniform(random, 1, spread),
            loss=round(random.uniform(0, loss), 4),
            delay=round(_log_uniform(random, *delays), 4),
        )
        for edge in edges
    }
    side_delay = round(_log_uniform(random, delays[0], DELAY_SECONDS[1]), 4)

    unscaled = from_links([(*edge, None) for edge in edges])
    flow = min(honest_flows(unscaled, Scenario(links)).values())
    fastest = max(link.rate for link in links.values())
    scale = min(random.uniform(*HONEST_FLOW_BITS) / flow, FASTEST_LINK_BITS / fastest)
    rates = {edge: int(round(link.rate * scale, -3)) for edge, link in links.items()}
    network = from_links([(*edge, rate) for edge, rate in rates.items()], model=model)
    links = {edge: replace(link, rate=rates[edge]) for edge, link in links.items()}
    scenario = Scenario(links, side_delay=side_delay)
    return Case(shape, *((network, scenario) if declared else undeclared(network, scenario)))


def _log_uniform(random: Random, lowest: float, highest: float) -> float:
    return lowest * (highest / lowest) ** random.random()
