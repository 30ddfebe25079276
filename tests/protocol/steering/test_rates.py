"""Steering reaches the honest flow, and follows it when it changes. Times are virtual."""

from dataclasses import replace

import pytest

from benchmarks.steering.cases import draw
from rrnc_net import attacks
from rrnc_net.lab.rehearsal import rehearse
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import butterfly, from_links
from tests.attacks.rig import DATA, both_models
from tests.protocol.steering.rig import LINK, RATE, SHAPE, Steered, mesh

UPLINKS = {"r1": 1_000_000, "r2": 400_000, "r3": 150_000}


def uplinks():
    links = [("source", name, rate) for name, rate in UPLINKS.items()]
    return from_links([*links, *((name, "sink", 4_000_000) for name in UPLINKS)], **SHAPE)


@both_models
def test_a_polluter_in_each_layer_stops_a_fixed_plan_and_not_steering(model):
    bad = dict.fromkeys(["r1", "r3", "r5"], "pollute")
    fixed = Steered(mesh([2, 2, 2], model), bad, steer=False, timeout=4)
    run = fixed.simulation.transfer(DATA * 10)
    assert not run.delivered and not run.source.stats.plans

    net = Steered(mesh([2, 2, 2], model), bad).stream(9)
    assert net.share(5) > 0.7
    assert net.used.isdisjoint(bad)
    net.assert_no_honest_link_is_blamed()


@pytest.mark.parametrize("kind", ["pollute", "dead"])
def test_the_others_take_a_bad_relays_share(kind):
    assert Steered(mesh([1, 3, 1]), {"r2": kind}).stream(4).share(5) > 0.75


def test_unequal_uplinks_are_measured_and_cost_little():
    net = Steered(uplinks()).stream(3)
    assert net.share(4) > 0.78 and not net.verdicts
    assert 8 * net.source.stats.planned_rate == pytest.approx(sum(UPLINKS.values()), rel=0.1)
    links = [one for node in net.simulation.machines.values() for one in node.stats.links.values()]
    before = sum(link.steering_bytes for link in links)
    sent = 2 * net.goodput(4) * 4 / 8
    assert 0 < sum(link.steering_bytes for link in links) - before < 0.02 * sent


def test_the_butterfly_beats_routing():
    assert Steered(butterfly(RATE, **SHAPE)).stream(4).share(5) > 0.78


def test_a_rate_that_falls_and_rises_fourfold_is_followed():
    net = Steered(uplinks()).stream(3)
    for rate in 250_000, 1_000_000:
        net.simulation.set_link("source", "r1", rate=rate)
        net.simulation.advance(3)
        assert net.goodput(2) > 0.7 * (rate + 550_000)


@pytest.mark.parametrize("kind", ["pollute", "dead"])
def test_a_relay_turns_bad_and_is_mended(kind):
    net = Steered(mesh([2, 2])).stream(3)
    simulation = net.simulation
    net.bad["r1"] = kind
    if kind == "dead":
        simulation.kill("r1")
    else:
        simulation.attacks["r1"] = attacks.find(kind)
        simulation.start("r1")
    simulation.advance(3)
    assert "r1" not in net.used
    assert net.share(6) > 0.7  # output comes in whole generations, under three a second

    simulation.attacks.clear()
    simulation.start("r1")
    simulation.advance(60, until=lambda: "r1" in net.used and not net.source.stats.disputes)
    simulation.advance(3)
    assert net.goodput(2) > 0.7 * 2 * RATE
    net.assert_no_honest_link_is_blamed()


@both_models
@pytest.mark.slow
def test_loss_outages_and_restarts_keep_no_honest_link_out(model):
    net = Steered(mesh([2, 2], model), link=replace(LINK, loss=0.15)).stream(2)
    simulation = net.simulation
    for name in "r1", "r4", "r1":
        simulation.start(name)
        simulation.advance(0.7)
    simulation.set_link("r2", "r3", loss=1.0)
    simulation.advance(2)
    simulation.set_link("r2", "r3", loss=0.15)
    simulation.advance(8)
    simulation.advance(40, until=lambda: not net.source.stats.disputes)
    assert not net.source.stats.disputes and {"r1", "r2", "r3", "r4"} <= net.used
    assert net.share(24) > 0.6  # under this loss, single seconds range from 0.2 to 1.2
    net.assert_no_honest_link_is_blamed()


def test_without_an_honest_path_the_error_names_the_cut():
    net = Steered(mesh([1, 2]), {"r2": "pollute", "r3": "drop"}, timeout=6)
    failure = net.simulation.transfer(DATA * 10).verdicts["sink"]
    assert "no honest path is left" in failure
    assert "r2 -> sink (junk)" in failure and "r3 -> sink (missing)" in failure


def test_stages_shrink_at_once_when_a_plan_leaves_a_link_that_went_down_undisputed():
    network, scenario = draw(3231, Model.SECRET_CHANNEL, most_liars=1)
    outcome = rehearse(network, scenario, seed=3231)
    assert scenario.attacks and not outcome.stats[network.source].verdicts
    assert outcome.share > 0.7
