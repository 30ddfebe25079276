"""The generated networks are valid, varied and repeatable."""

from benchmarks.generated.networks import generate
from benchmarks.generated.shapes import SHAPES
from rrnc_net.lab.rehearsal import honest_flows
from rrnc_net.network.checks import check_network

CASES = [generate(seed) for seed in range(200)]


def test_each_network_is_valid_and_within_the_stated_ranges():
    for _, network, scenario in CASES:
        check_network(network)
        rates = [link.rate for link in network.links]
        assert max(rates) <= min(20.1 * min(rates), 20e6)
        assert 0.9e6 <= min(honest_flows(network, scenario).values()) <= 5.1e6
        for link in scenario.links.values():
            assert 0 <= link.loss <= 0.1 and 0.0001 <= link.delay <= 0.04


def test_the_ranges_are_used():
    assert {case.shape for case in CASES} == set(SHAPES)
    assert {len(case.network.nodes) for case in CASES} == set(range(3, 31))
    assert {len(case.network.sinks) for case in CASES} == {1, 2, 3}


def test_the_undeclared_variant_has_the_same_links():
    declared, bare = generate(7), generate(7, declared=False)
    assert declared == CASES[7]
    assert bare.scenario == declared.scenario
    assert {link.rate for link in bare.network.links} == {None}
