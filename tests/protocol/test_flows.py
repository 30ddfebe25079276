"""Several sources on one set of links."""

from dataclasses import replace
from random import Random

import pytest

from rrnc_net import limits
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import from_links
from rrnc_net.network.views import transfer_flow, tunnel_flows
from rrnc_net.protocol import wire
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.steering import messages
from rrnc_net.protocol.steering.agent import Agent
from rrnc_net.protocol.steering.messages import Request, SignedPlan
from rrnc_net.protocol.steering.steerer import Steerer
from tests.attacks.rig import DATA, both_models

RATE = 1_000_000


def simulated(edges, model=Model.SECRET_CHANNEL, declared=False, **settings):
    """`edges` has two letters for each link, and "+" after one that is four times as fast."""
    rates = {(one[0], one[1]): RATE * (4 if "+" in one else 1) for one in edges.split()}
    links = [(*ends, rate if declared else None) for ends, rate in rates.items()]
    network = replace(from_links(links, model=model, generation_size=16), version=2)
    conditions = {ends: Conditions(rate=rate, delay=0.005) for ends, rate in rates.items()}
    return Simulation(network, links=conditions, least_polling=0.008, **settings)


def shares(simulation, seconds):
    """Of one slow link, for each source."""
    disks = {source: next(iter(one.values())) for source, one in simulation.inboxes.items()}
    before = {source: disk.written for source, disk in disks.items()}
    simulation.advance(seconds)
    return {
        name: 8 * (disk.written - before[name]) / seconds / RATE for name, disk in disks.items()
    }


def files(simulation):
    return {
        (source, sink)
        for source, disks in simulation.inboxes.items()
        for sink, disk in disks.items()
        if list(disk.files.values()) == [DATA + source.encode()]
    }


@both_models
def test_each_source_reaches_the_sinks_below_it_at_once(model):
    simulation = simulated("ar br bq rx ry qz", model)
    runs = [simulation.send(DATA + name.encode(), name=name) for name in "ab"]
    simulation.advance(5)
    assert [run.verdicts for run in runs] == [dict.fromkeys("xy"), dict.fromkeys("xyz")]
    assert files(simulation) == {("a", "x"), ("a", "y"), ("b", "x"), ("b", "y"), ("b", "z")}


def test_a_sink_that_is_not_named_gets_no_data_and_costs_nothing():
    simulation = simulated("ar+ rx+ ry+ rz")
    run = simulation.send(DATA * 100, to=["x", "y"])
    simulation.advance(10, until=lambda: run.finished_at is not None)
    assert run.verdicts == dict.fromkeys("xy") and run.goodput > 0.75 * 4 * RATE
    assert simulation.traffic("r", "z").carried_bytes < 0.05 * len(run.data)
    assert not simulation.disks["z"].endings


@pytest.mark.parametrize(
    ("edges", "model", "settings"),
    [
        ("ar+ br+ rx", Model.SECRET_CHANNEL, {}),
        ("ar+ br+ rx", Model.SECRET_CHANNEL, {"declared": True, "steer": False}),
        ("ar+ br cr+ rq qx+", Model.SHARED_SECRET, {}),
        ("ar+ br+ rp+ pq qx+ qy+", Model.SHARED_SECRET, {"declared": True}),
    ],
)
def test_sources_that_share_a_link_get_equal_parts_and_waste_little(edges, model, settings):
    simulation = simulated(edges, model, **settings)
    first, *others = simulation.network.sources
    runs = [simulation.stream(name=first)]
    simulation.advance(2)
    alone = shares(simulation, 3)[first]
    runs += [simulation.stream(name=name) for name in others]
    simulation.advance(4)
    together = shares(simulation, 8).values()
    assert sum(together) > 0.9 * alone > 0.7
    assert all(abs(share * len(together) / sum(together) - 1) < 0.2 for share in together)
    assert not any(run.source.stats.verdicts for run in runs)
    for name in others:
        simulation.kill(name)
    simulation.advance(4)
    assert shares(simulation, 3)[first] > 0.9 * alone


def test_a_flow_that_is_blocked_further_down_holds_up_no_other():
    simulation = simulated("ar+ br+ rq+ qx qy+", declared=True)
    simulation.send(DATA * 500, name="a", to=["x"])
    simulation.advance(1)
    simulation.machines["x"].links.receivers["q"].block(simulation.now, True, flow=0)
    simulation.advance(3, until=lambda: simulation.machines["r"].links.senders["q"].lanes.blocked)
    assert simulation.machines["r"].links.senders["q"].lanes.blocked
    run = simulation.send(DATA * 100, name="b", to=["y"])
    simulation.advance(10, until=lambda: run.finished_at is not None)
    assert run.goodput > 0.7 * 4 * RATE
    assert simulation.machines["r"].flows[0].lanes["q"].blocked


def flood(simulation, name, flows, receiver):
    """Fill the link with invented groups of these flows, whatever its receiver reports."""
    random, machine = Random(0), simulation.machines[name]

    def send():
        flow = flows[random.randrange(len(flows))]
        plan = machine.flows[flow].plans.newest.number
        group = wire.Group(0, 0, 8, 0, random.randbytes(14), 1300, 2, plan, flow)
        batch = machine.links.senders[receiver].stamp(group, 8, 8)
        batch[:, -1300:] = 7
        simulation.guarded[name].links.peers[receiver].send(simulation.now, batch)
        simulation.poll(name)
        simulation.at(simulation.now + 0.025, send)

    send()


class Idle:
    """Keeps a flow live, and sends nothing in it."""

    def __init__(self, links, flow):
        self.flows = (links := FlowLinks(links, flow),)
        self.agent = Agent(links)
        self.steerer = Steerer(links, self.agent, links.network.sinks)

    def advance(self, now, output):
        return min(self.steerer.poll(now, []), self.agent.poll(now))


def test_a_malicious_source_takes_only_its_part_however_many_flows_it_opens():
    simulation = simulated("ar+ mr+ rq qx+ qy+ qz+", Model.SHARED_SECRET)
    network, links = simulation.network, simulation.new_links("m")
    flows = [transfer_flow(network, "m"), *(tunnel_flows(network, "m", t)[0] for t in "xyz")]
    simulation.install(links, NodeMachine(links, *(Idle(links, flow) for flow in flows)))
    simulation.poll("m")
    run = simulation.stream(name="a")
    simulation.advance(2)
    flood(simulation, "m", flows, "r")
    simulation.advance(4)
    assert all(simulation.machines["r"].flows[one].plans.is_live(simulation.now) for one in flows)
    assert 0.8 * 0.5 * 0.85 < shares(simulation, 10)["a"] < 0.5
    assert not run.source.stats.verdicts


def test_a_relay_gains_little_by_inventing_flows_that_nobody_runs():
    simulation = simulated("ar+ bm+ mr+ rq qx+")
    run = simulation.stream(name="a")
    simulation.advance(1)
    flows = [transfer_flow(simulation.network, "b"), tunnel_flows(simulation.network, "b", "x")[0]]
    assert all(simulation.machines["m"]._flow(flow, "r") for flow in flows)
    flood(simulation, "m", flows, "r")
    simulation.advance(3)
    assert shares(simulation, 6)["a"] > 0.72 and not run.source.stats.verdicts
    assert simulation.machines["x"].stats.links["q"].drops["unknown-flow"] > 10


def test_flows_that_nobody_runs_split_one_budget():
    simulation = simulated("ar br cr rx ry")
    relay, network, random = simulation.machines["r"], simulation.network, Random(0)
    flows = [tunnel_flows(network, "a", sink)[0] for sink in "xy"]
    for number in range(600):
        group = wire.Group(0, 0, 64, 0, random.randbytes(14), 1300, 2, 0, flows[number % 2])
        relay.handle_batch(0, "a", wire.blank_packets(group, 64, 64 * number, 64))
    held = sum(arrivals.size for one in relay.relays for arrivals in one._admissions[0])
    assert limits.UPSTREAM_BYTES / 4 < held <= limits.UPSTREAM_BYTES / 3
    strays = [tunnel_flows(network, "b", "x")[0], transfer_flow(network, "b"), 5, 65535]
    for flow in strays:
        relay.handle_batch(0, "a", wire.blank_packets(group._replace(flow=flow), 1, 0, 1))
    assert relay.stats.links["a"].drops["unknown-flow"] == len(strays)


@pytest.mark.parametrize("seed", range(6))
def test_no_signed_nonsense_of_a_source_crashes_a_node_or_harms_another_source(seed):
    simulation, random = simulated("ar mr ap mp rq pq px qx qy"), Random(seed)
    run, bad = simulation.send(DATA * 4, name="a"), simulation.stream(name="m").source
    simulation.advance(0.5)
    codec, steerer, nodes = bad.agent.flood.codec, bad.steerer, dict(simulation.machines)
    for _ in range(40):
        flows = [
            codec.pack_flow(
                {e: random.choice([1, 7, 720]) for e in codec.links if random.random() < 0.6}
            )
            for _ in range(random.choice([1, 2, 2]))
        ]
        cut, ceiling = random.sample(range(len(codec.links)), 2), random.choice([0, 1, 2**63])
        plan = SignedPlan(*steerer._order(), len(flows) == 1, flows, cut[:1], b"", ceiling)
        bad.agent.flood.send(plan)
        simulation.poll("m")
        simulation.advance(0.03)
        shape = random.choice([0, 1, 255]), random.choice([1, 64]), 0, random.randbytes(14)
        width, number = random.choice([17, 40, 600]), messages.plan_number(*plan[:2])
        group = wire.Group(0, *shape, width, 2, number, bad.links.flow)
        for name in "rp":
            batch = bad.links.senders[name].stamp(group, 9, 9)
            batch[:, -width:] = 1
            nodes[name].handle_batch(simulation.now, "m", batch)
        check = random.randbytes(random.choice([0, 3, 16, 20, 80, 176, 3000]))
        bad.agent.flood.send(Request(*steerer._order(), [], messages.pack_group(group), check))
    simulation.advance(20, until=lambda: run.finished_at is not None)
    assert run.delivered and not run.source.stats.verdicts
    assert nodes["q"].stats.plans > 10
