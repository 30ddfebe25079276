"""The rates of docs/performance.md, held on the simulator's virtual clock."""

import random
from dataclasses import replace
from pathlib import Path

import pytest

from rrnc_net import attacks
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.cuts import SinkCuts
from rrnc_net.network.file import load_network
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import from_links, layered

CONFIGS = Path(__file__).parents[2] / "configs"
MBIT = 1_000_000

both_models = pytest.mark.parametrize("model", list(Model))

# name: file, link conditions, bad relays, bound in Mbit/s, least share of it, seconds
ROWS = {
    "chain": ("chain", Conditions(), {}, 100, 0.75, 1),
    "chain-10": ("chain", Conditions(loss=0.1), {}, 90, 0.75, 2),
    "chain-20": ("chain", Conditions(loss=0.2), {}, 80, 0.75, 4),
    "pollute": ("parallel", Conditions(), {0: "pollute"}, 100, 0.75, 1),
    "flood": ("parallel", Conditions(), {0: "flood"}, 100, 0.75, 1.5),
    "dead": ("parallel", Conditions(), {0: None}, 100, 0.75, 1.5),
    "two-bad": ("parallel", Conditions(), {0: "pollute", 1: "flood"}, 50, 0.75, 1.5),
    "mesh-pollute": ("mesh", Conditions(), {0: "pollute"}, 100, 0.70, 1.5),
    "mesh-flood": ("mesh", Conditions(), {0: "flood"}, 100, 0.70, 1.5),
    "unequal": ("unequal", Conditions(), {}, 130, 0.75, 1),
    "butterfly": ("butterfly", Conditions(), {}, 40, 0.80, 3),
    "undeclared": ("undeclared", Conditions(rate=50 * MBIT, loss=0.05), {}, 47.5, 0.70, 2),
    "long-haul": ("long-haul", Conditions(delay=0.025), {}, 50, 0.70, 3),
}


def shipped(name, model):
    network = load_network(CONFIGS / f"{name}.toml")
    return from_links([(x.sender, x.receiver, x.rate) for x in network.links], model=model)


def content(mbit, seconds):
    return random.Random(1).randbytes(int(mbit * MBIT / 8 * seconds))


def assert_exact(simulation, run):
    assert run.delivered, run.verdicts
    for disk in simulation.disks.values():
        assert list(disk.files.values()) == [run.data]


def goodput_over(simulation, seconds):
    """Mbit/s written at the first sink from now on."""
    disk = next(iter(simulation.disks.values()))
    before = disk.written
    simulation.advance(seconds)
    return (disk.written - before) * 8 / MBIT / seconds


@both_models
@pytest.mark.parametrize("row", ROWS)
@pytest.mark.slow
def test_goodput_nears_the_cut_set_bound(row, model):
    file, conditions, bad, bound, share, seconds = ROWS[row]
    network = shipped(file, model)
    first_layer = network.downstreams(network.source)
    malice = {first_layer[index]: attacks.find(kind) for index, kind in bad.items() if kind}
    simulation = Simulation(network, conditions, attacks=malice)
    for name in (first_layer[index] for index, kind in bad.items() if kind is None):
        simulation.kill(name)
    for sink in network.sinks:
        simulation.set_link(network.source, sink, side=True, loss=0)

    run = simulation.transfer(content(0.85 * bound, seconds))

    assert_exact(simulation, run)
    assert share <= run.goodput / MBIT / bound < 1
    links = simulation.machines[network.sinks[0]].stats.links.values()
    assert any(link.polluted_packets for link in links) == bool(malice)


@both_models
@pytest.mark.parametrize("declared", [True, False])
def test_goodput_follows_a_rate_that_drops_and_returns(model, declared):
    network = layered([1], model=model, rate=20 * MBIT if declared else None)
    simulation = Simulation(network, Conditions(rate=20 * MBIT))
    simulation.stream()
    simulation.advance(1)
    assert goodput_over(simulation, 1) > 15

    simulation.set_link("r1", "sink", rate=5 * MBIT)
    simulation.advance(3)
    assert 3.75 < goodput_over(simulation, 6) < 5.5

    simulation.set_link("r1", "sink", rate=20 * MBIT)
    simulation.advance(2)
    assert goodput_over(simulation, 1) > 15


@both_models
def test_goodput_follows_an_attack_that_starts_and_stops(model):
    network = layered([3], model=model, rate=10 * MBIT)
    simulation = Simulation(network)
    simulation.send(content(30, 12))
    simulation.advance(1)
    assert goodput_over(simulation, 1) > 0.75 * 30

    simulation.attacks["r1"] = attacks.find("pollute")
    simulation.start("r1")
    simulation.advance(2)
    assert 0.75 * 20 < goodput_over(simulation, 1) < 21
    assert simulation.machines["sink"].stats.links["r1"].polluted_packets

    del simulation.attacks["r1"]
    simulation.start("r1")
    simulation.advance(2)
    assert goodput_over(simulation, 1) > 0.75 * 30


@both_models
def test_a_slow_link_that_nobody_declared_does_not_slow_the_others(model):
    simulation = Simulation(layered([3], model=model), Conditions(rate=20 * MBIT))
    simulation.set_link("r1", "sink", rate=2 * MBIT)
    simulation.send(content(42, 6))
    simulation.advance(3)
    assert goodput_over(simulation, 2) > 0.75 * 42


@both_models
def test_dirty_packets_are_used_even_where_clean_ones_would_do(model):
    single = [("source", "r1"), ("source", "r2"), ("source", "r3"), ("r1", "r4"), ("r2", "r4")]
    links = [(*ends, 10 * MBIT) for ends in [*single, ("r3", "sink")]] + [("r4", "sink", 20 * MBIT)]
    simulation = Simulation(from_links(links, model=model), attacks={"r1": attacks.find("pollute")})
    simulation.send(content(20, 8))
    simulation.advance(4)
    assert goodput_over(simulation, 2) > 0.70 * 20  # r3 alone could bring 10
    assert not simulation.machines["sink"].stats.links["r3"].polluted_packets


@both_models
def test_duplication_and_reordering_cost_little(model):
    conditions = Conditions(duplication=0.1, reordering=0.1)
    simulation = Simulation(layered([2, 2], model=model, rate=10 * MBIT), conditions)
    run = simulation.transfer(content(17, 2))
    assert_exact(simulation, run)
    assert run.goodput > 0.70 * 20 * MBIT
    assert simulation.machines["sink"].stats.links["r3"].drops["duplicate"]


@both_models
def test_a_small_file_is_quick_and_then_the_network_falls_silent(model):
    simulation = Simulation(layered([3, 3], model=model))
    run = simulation.transfer(content(0.008, 1))
    assert_exact(simulation, run)
    assert run.finished_at < 0.1

    simulation.advance(35)
    assert simulation.asleep


@both_models
@pytest.mark.slow
def test_100_relays_with_10_bad_ones_serve_10_sinks(model):
    draw = random.Random(4)
    layers = [[f"r{10 * depth + place}" for place in range(10)] for depth in range(10)]
    links = [("source", name, 10 * MBIT) for name in layers[0]]
    for upper, lower in zip(layers, [*layers[1:], None], strict=True):
        for place, name in enumerate(upper):
            below = lower and [lower[place], lower[(place + 1) % 10]]
            links += [(name, other, 10 * MBIT) for other in below or (f"s{n}" for n in range(10))]
    network = replace(from_links(links, model=model, mtu=576), generation_size=16)
    # Two whole columns would be 20; these ten lie in two, so most of the cut stays honest.
    bad = [layer[draw.randrange(2)] for layer in layers]
    assert all(SinkCuts(network, sink).outlook(bad).rate > 0 for sink in network.sinks)
    malice = {name: attacks.find("pollute") for name in bad}
    simulation = Simulation(network, attacks=malice)

    run = simulation.transfer(content(0.2, 1))

    assert_exact(simulation, run)
    assert all(attack.counts["altered"] for attack in malice.values())
    assert all(simulation.machines[sink].stats.error_rank for sink in network.sinks)
