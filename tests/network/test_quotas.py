import random
import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import networkx as nx
import pytest

from rrnc_net.limits import QUOTA_SLOTS, SHORT_STAGE_PACKETS
from rrnc_net.network.plan import Plan
from rrnc_net.network.quotas import Quotas
from rrnc_net.network.shapes import butterfly, from_links, layered
from rrnc_net.network.solvers import cheapest_flow, max_flow_value

SEEDS = range(40)


def random_network(seed):
    rng = random.Random(seed)
    senders = ["source", *(f"r{number}" for number in range(rng.randint(0, 7)))]
    sinks = [f"sink{number}" for number in range(rng.randint(1, 3))]
    edges = set()
    for index, name in enumerate(senders):
        later = senders[index + 1 :] + sinks
        edges |= {(name, other) for other in rng.sample(later, rng.randint(1, min(3, len(later))))}
        if index:
            edges.add((rng.choice(senders[:index]), name))
    edges |= {(rng.choice(senders), sink) for sink in sinks}
    return from_links([(*edge, rng.choice([1, 10, 25, 100]) * 10**6) for edge in sorted(edges)])


def rates_of(network):
    return {(link.sender, link.receiver): link.rate for link in network.links}


def graph_of(capacities):
    return nx.DiGraph([(*edge, {"capacity": value}) for edge, value in capacities.items()])


def stage(network, sink, size=QUOTA_SLOTS, phase=0):
    quotas = Quotas.of(Plan.of(network))
    return {edge: quotas.quota(*edge, sink, size, phase) for edge in rates_of(network)}


@pytest.mark.parametrize("seed", SEEDS)
def test_max_flow_equals_networkx(seed):
    network = random_network(seed)
    rates = rates_of(network)
    for sink in network.sinks:
        expected = nx.maximum_flow_value(graph_of(rates), "source", sink)
        assert max_flow_value(rates, "source", sink) == expected


@pytest.mark.parametrize("seed", SEEDS)
def test_cheapest_flow_equals_networkx(seed):
    network, rng = random_network(seed), random.Random(seed)
    amount = rng.randint(1, 24)
    weights = {edge: rng.randint(1, 9) for edge in rates_of(network)}
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([("source", {"demand": -amount}), ("sink0", {"demand": amount})])
    for edge, weight in weights.items():
        for unit in range(amount):
            graph.add_edge(*edge, capacity=1, weight=weight * (2 * unit + 1))
    costs = {
        edge: lambda units, weight=weight: weight * units**2 + 10**9 * max(0, -units)
        for edge, weight in weights.items()
    }
    flow = cheapest_flow(costs, "source", "sink0", amount)
    assert sum(costs[edge](units) for edge, units in flow.items()) == nx.min_cost_flow_cost(graph)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_stage_is_conserved_in_whole_packets(seed):
    network, rng = random_network(seed), random.Random(seed)
    for size in (0, 1, 2, 7, 72, 720, 1999):
        phase = rng.randrange(10**6)
        stages = [stage(network, index, size, phase) for index in range(len(network.sinks))]
        for sink, quotas in zip(network.sinks, stages, strict=True):
            graph = graph_of(quotas)
            for name in network.nodes:
                gain = graph.in_degree(name, "capacity") - graph.out_degree(name, "capacity")
                assert gain == {"source": -size, sink: size}.get(name, 0)
        largest = {edge: max(quotas[edge] for quotas in stages) for edge in stages[0]}
        assert stage(network, None, size, phase) == largest


@pytest.mark.parametrize("seed", SEEDS)
def test_quotas_carry_the_max_flow_but_for_the_floors(seed):
    network = random_network(seed)
    rates, quotas = rates_of(network), Quotas.of(Plan.of(network))
    for index, sink in enumerate(network.sinks):
        best = nx.maximum_flow_value(graph_of(rates), "source", sink)
        kept = {edge: min(rate, best * quotas.share(*edge, index)) for edge, rate in rates.items()}
        carried = nx.maximum_flow_value(graph_of(kept), "source", sink)
        assert carried >= 0.95 * best


@pytest.mark.parametrize("seed", SEEDS)
def test_a_route_survives_any_dead_relays_that_leave_one(seed):
    network = random_network(seed)
    whole = graph_of(rates_of(network))
    assert all(stage(network, None).values())
    for index, sink in enumerate(network.sinks):
        unused = [edge for edge, slots in stage(network, index).items() if not slots]
        for count in range(4):
            for dead in combinations(network.relays, count):
                possible = nx.has_path(nx.restricted_view(whole, dead, []), "source", sink)
                used = nx.restricted_view(whole, dead, unused)
                assert nx.has_path(used, "source", sink) == possible


@pytest.mark.parametrize("seed", range(10))
def test_the_order_of_the_file_changes_nothing(seed):
    network = random_network(seed)
    nodes = dict(reversed(network.nodes.items()))
    shuffled = replace(network, nodes=nodes, links=network.links[::-1])
    one, other = (Quotas(Plan.of.__wrapped__(each)) for each in (network, shuffled))
    for edge in rates_of(network):
        for phase in range(QUOTA_SLOTS):
            assert one.quota(*edge, 0, 1, phase) == other.quota(*edge, 0, 1, phase)


def test_a_link_that_the_max_flow_cannot_use_keeps_one_percent():
    edges = [("s", "a"), ("s", "b"), ("a", "b"), ("a", "t"), ("b", "t")]
    assert stage(from_links([(*edge, None) for edge in edges]), 0)["a", "b"] == 7


def test_shares_follow_rates_and_an_undeclared_rate_counts_as_the_largest():
    paths = {"a": 80, "b": 40, "c": 10}
    links = [
        link for name, rate in paths.items() for link in [("s", name, rate), (name, "t", None)]
    ]
    slots = stage(from_links(links), 0)
    assert [slots["s", name] for name in paths] == pytest.approx([443.1, 221.5, 55.4], abs=1.5)


def test_the_butterfly_halves_every_even_stage():
    network = butterfly(20 * 10**6)
    for size in (2, 64, 722):
        for phase in range(QUOTA_SLOTS):
            assert set(stage(network, None, size, phase).values()) == {size // 2}


@pytest.mark.parametrize("widths", [[3, 3], [3, 3, 3]])
def test_a_mesh_is_used_evenly_by_small_stages(widths):
    network = layered(widths)
    for phase in range(QUOTA_SLOTS):
        assert all(stage(network, 0, 9, phase).values())
        size = 3 if phase % 3 == 0 else 4
        reached = {edge[1] for edge, quota in stage(network, 0, size, phase).items() if quota}
        assert reached == {*network.relays, "sink"}


def test_the_first_slots_of_the_mesh_are_the_documented_ones():
    network = layered([3, 3])
    paths = [[end for (_, end), n in stage(network, 0, 1, slot).items() if n] for slot in range(9)]
    assert " ".join(a[1] + b[1] for a, b, _ in paths) == "14 26 35 15 24 36 16 25 34"


@pytest.mark.parametrize(
    ("network", "cover"),
    [
        (layered([]), 1),
        (layered([1, 1, 1]), 1),
        (layered([3]), 3),
        (layered([3, 3]), 9),
        (butterfly(), 2),
        (layered([6, 6]), SHORT_STAGE_PACKETS),
    ],
)
def test_cover(network, cover):
    assert Quotas.of(Plan.of(network)).cover(0) == Quotas.of(Plan.of(network)).cover(None) == cover


def test_nodes_of_one_network_share_its_quotas():
    assert Quotas.of(Plan.of(layered([2, 2]))) is Quotas.of(Plan.of(layered([2, 2])))


def test_daemons_get_quotas_without_a_graph_library():
    code = (
        "import sys, rrnc_net.network.quotas, rrnc_net.network.file; "
        "sys.exit('networkx' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
