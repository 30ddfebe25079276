"""Rate control on networks that it was not built for, on the simulator's virtual clock."""

from dataclasses import replace
from statistics import median

import pytest

from benchmarks.awkward import cases
from benchmarks.awkward.cases import MBIT
from benchmarks.generated.additions import extended
from benchmarks.generated.networks import generate
from rrnc_net import attacks
from rrnc_net.lab.rehearsal import Scenario, rehearse, undeclared
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import from_links, layered
from tests.attacks.rig import assert_delivers, attacked, small

both_models = pytest.mark.parametrize("model", list(Model))


@pytest.mark.parametrize(("declared", "least"), [(True, 0.82), (False, 0.75)])
@pytest.mark.parametrize("detour", [["b", "t"], ["b", "c", "a"]], ids=["beside", "merging"])
def test_a_fast_link_that_leads_to_a_narrow_one_does_not_set_the_pace(detour, declared, least):
    links = [("s", "a", 4 * MBIT), ("a", "t", 4 * MBIT), ("s", "b", 10 * MBIT)]
    links += zip(detour, detour[1:], (MBIT, 10 * MBIT), strict=False)
    setup = from_links(links), Scenario()
    outcome = rehearse(*(setup if declared else undeclared(*setup)))
    assert outcome.share > least


@pytest.mark.parametrize(("declared", "least"), [(True, 0.70), (False, 0.50)])
@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.slow
def test_generated_networks(seed, declared, least):
    model = list(Model)[seed % 2]
    _, network, scenario = generate(seed, declared=declared, model=model, nodes=(6, 12))
    assert rehearse(network, scenario).share > least


def test_sinks_that_fall_short_together_share_a_second_stage():
    simulation = attacked(small([2], sinks=3), {"r2": "drop"})
    source = assert_delivers(simulation).source.stats
    sinks = [simulation.machines[name].stats for name in simulation.network.sinks]
    further = sum(sink.stages - sink.generations for sink in sinks)
    assert 0 < source.stages - source.generations < further / 2


def test_a_relay_waits_for_a_stage_that_its_upstream_has_let_a_later_one_overtake():
    """r9 holds only those stages of which a slow path owes it a packet."""
    _, network, scenario = generate(3517)
    assert network.upstreams("r9") == ("r6", "r7")
    assert rehearse(network, scenario, seed=3517).share > 0.78


# Without declared rates, links are trimmed, and what that makes a stage yield varies by chance.
@pytest.mark.parametrize(("declared", "least"), [(True, 0.95), (False, 0.88)])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_further_link_or_path_costs_next_to_nothing(seed, declared, least):
    before, after = (
        rehearse(network, scenario, seconds=20, warm_up=5)
        for _, network, scenario in extended(seed, declared=declared)
    )
    assert len(after.network.links) > len(before.network.links)
    assert after.goodput() >= least * before.goodput() > 0


@pytest.mark.parametrize(
    ("case", "least"),
    [
        (cases.long_link(10, 0.3), 0.78),
        (cases.long_link(10, 0.6), 0.72),
        (cases.lossy_chain((60, 0.03), (40, 0.25), (60, 0.12)), 0.72),
    ],
    ids=["300 ms", "600 ms", "uneven loss"],
)
@pytest.mark.slow
def test_long_and_lossy_links(case, least):
    assert case.run(Model.SECRET_CHANNEL).share > least


@pytest.mark.slow
def test_four_hops_that_each_lose_a_fifth():
    case = cases.lossy_chain(*[(20, 0.2)] * 4)  # single runs range from 0.72 to 0.86
    assert median(case.run(Model.SECRET_CHANNEL, seed).share for seed in range(5)) > 0.78


@both_models
@pytest.mark.parametrize("case", cases.slow_chains(32)[::3] + cases.slow_chains(64)[4:5])
def test_slow_links(case, model):
    outcome = case.run(model)
    assert not outcome.failures
    assert outcome.share > 0.55


@pytest.mark.parametrize("queue", [0.05, 5.0])
@pytest.mark.slow
def test_a_cellular_link_is_filled_without_a_long_queue(queue):
    case = cases.uplinks([cases.fading(1)])._replace(seconds=30)
    links = {ends: replace(link, queue=queue) for ends, link in case.scenario.links.items()}
    outcome = case._replace(scenario=Scenario(links)).run(Model.SECRET_CHANNEL)
    assert outcome.share > 0.78
    assert outcome.links["source", "sink"].queueing_delay(95) < 0.25


@pytest.mark.slow
def test_cellular_links_side_by_side():
    case = cases.uplinks([cases.fading(seed) for seed in range(3)])._replace(seconds=20)
    assert case.run(Model.SECRET_CHANNEL).share > 0.70


@pytest.mark.parametrize(
    "case",
    [
        *(cases.parallel(20, kind, True, seconds=12) for kind in ("lie", "trickle", "flap")),
        cases.parallel(20, "lie", False),
        cases.mesh({"r1": "crowd"}, mbit=2),
        cases.merge(50),
    ],
    ids=["lie", "trickle", "flap", "lie, undeclared", "crowd", "fast polluter"],
)
@pytest.mark.slow
def test_a_liar_costs_only_its_own_part(case):
    attack = attacks.find(case.scenario.attacks["r1"])
    case = case._replace(scenario=Scenario(attacks={"r1": attack}))
    outcome = case.run(Model.SECRET_CHANNEL)
    assert attack.counts.total() > 30
    assert case.share(outcome) > 0.8


def test_invented_groups_are_stopped_at_the_first_honest_relay():
    network = layered([2, 2, 2], rate=2 * MBIT)
    outcome = rehearse(network, Scenario(attacks={"r1": "invent"}), seconds=6)
    policed = {
        name: sum(link.drops["over-rate"] for link in stats.links.values())
        for name, stats in outcome.stats.items()
    }
    assert policed["r3"] + policed["r4"] > 0.9 * sum(policed.values()) > 0


def test_the_pace_grows_although_most_of_each_stage_goes_to_droppers():
    network = layered([6], rate=4 * MBIT)
    setup = undeclared(network, Scenario(attacks={f"r{n}": "drop" for n in range(1, 6)}))
    assert rehearse(*setup).share > 0.6


@pytest.mark.slow
def test_honest_relays_are_not_policed():
    outcome = rehearse(layered([2, 3, 2], rate=MBIT // 2, generation_size=16), seconds=40)
    links = [link for stats in outcome.stats.values() for link in stats.links.values()]
    assert outcome.share > 0.8 and not any(link.drops["over-rate"] for link in links)
