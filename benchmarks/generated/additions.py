"""A small network from a seed, and the same with one more link or path."""

from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import combinations
from random import Random

from benchmarks.generated.networks import Case, generate
from rrnc_net.lab.rehearsal import Conditions, undeclared
from rrnc_net.network.shapes import from_links

NODES = 3, 8
SPREAD = 20  # of the new rates, around the others


def extended(seed: int, *, declared: bool = True) -> tuple[Case, Case]:
    before, random = generate(seed, nodes=NODES), Random(f"addition {seed}")
    network, links = before.network, dict(before.scenario.links)
    order = TopologicalSorter({name: network.upstreams(name) for name in network.nodes})
    pairs = [ends for ends in combinations(order.static_order(), 2) if ends[0] not in network.sinks]
    a, b = random.choice(pairs)
    others = list(links.values())
    for ends in [(a, "new"), ("new", b)] if (a, b) in links or random.random() < 0.5 else [(a, b)]:
        like: Conditions = random.choice(others)
        links[ends] = replace(
            like, rate=int(round(like.rate * SPREAD ** random.uniform(-0.5, 0.5), -3))
        )
    larger = from_links([(*ends, link.rate) for ends, link in links.items()])
    cases = before, Case(before.shape, larger, replace(before.scenario, links=links))
    if declared:
        return cases
    return tuple(Case(one.shape, *undeclared(one.network, one.scenario)) for one in cases)
