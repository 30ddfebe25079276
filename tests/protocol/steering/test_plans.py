"""Which plans a node follows, through restarts and replays, and what it keeps of them."""

import os
from collections import Counter
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from rrnc_net import limits
from rrnc_net.coding.mixing import Encoder
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.header import HEADERS
from rrnc_net.network.planner import balanced_flow
from rrnc_net.network.shapes import from_links, layered
from rrnc_net.network.solvers import max_flow_value
from rrnc_net.protocol import wire
from rrnc_net.protocol.link.courier import Courier
from rrnc_net.protocol.link.scheduler import PacketSource
from rrnc_net.protocol.stats import LinkStats
from rrnc_net.protocol.steering.disputes import Dispute, Evidence
from rrnc_net.protocol.steering.messages import Request, SignedPlan
from rrnc_net.protocol.steering.routing import route
from tests.protocol.steering.rig import Steered, mesh


def plans(net, name):
    return net.simulation.machines[name].flows[0].plans


def test_a_restarted_relay_asks_for_the_plan_and_follows_the_next():
    net = Steered(mesh([1, 1])).stream(2)
    net.simulation.start("r2")
    net.simulation.advance(7)
    assert net.simulation.machines["r2"].stats.links["r1"].drops["unknown-plan"]
    assert plans(net, "r2").newest.number == net.source.steerer.plan.number
    assert net.share(3) > 0.7


def test_a_replayed_plan_of_an_earlier_source_cuts_no_link():
    net = Steered(mesh([2, 1]), {"r2": "pollute"}).stream(4)
    simulation, number = net.simulation, net.source.steerer.plan.number
    recorded = net.agent("r1")._signed[number]
    assert plans(net, "r3").is_cut(simulation.now, "r2")

    simulation.attacks.clear()
    net.bad.clear()
    for name in "r2", "r3":
        simulation.start(name)
    net.stream(6)
    net.agent("r1").flood.carry("source", recorded, ("r3",))
    simulation.advance(1)
    assert number in plans(net, "r3") and not plans(net, "r3").is_cut(simulation.now, "r2")
    assert plans(net, "r3").newest.number == net.source.steerer.plan.number
    assert net.share(3) > 0.7


def test_a_liar_cannot_keep_an_epoch_alive_against_a_fixed_plan():
    net = Steered(mesh([2])).stream(2)
    simulation, old = net.simulation, net.source.steerer.plan.number
    simulation.steer = False
    net.stream(0)
    liar, sink = (simulation.machines[name] for name in ("r1", "sink"))
    group = wire.Group(wire.Kind.LONG, 0, 1, 0, bytes(wire.NAME_BYTES), 100, 2, old)
    for _ in range(70):
        sink.handle_batch(simulation.now, "r1", liar.links.senders["sink"].stamp(group, 1, 1))
        simulation.advance(0.2)
    assert sink.stats.links["r2"].drops["unknown-plan"]
    assert sink.stats.generations > 1


def test_stages_of_an_outdated_plan_do_not_make_their_link_look_lossy():
    """An honest relay may pass on what a liar above it has made up, or held back."""
    net = Steered(mesh([1])).stream(7)
    simulation = net.simulation
    relay, sink = (simulation.machines[name] for name in ("r1", "sink"))
    noise = np.ones((64, 36), np.uint8)
    group = wire.Group(wire.Kind.LONG, 0, 64, 0, bytes(wire.NAME_BYTES), 100, 2, plan=0)
    lost = relay.stats.links["sink"].lost_packets
    source = PacketSource(group, Encoder(noise, os.urandom), simulation.now + 30)
    relay.links.senders["sink"].send(source, 64)
    simulation.advance(2)
    assert sink.stats.links["r1"].drops["unknown-plan"] >= 64
    assert relay.stats.links["sink"].lost_packets - lost < 32


def test_a_dead_relay_does_not_count_against_the_one_below_it():
    network = layered([3, 2])
    rates = {(link.sender, link.receiver): 1000 for link in network.links}
    found = {("r1", "r4"): Evidence.JUNK, ("r2", "r4"): Evidence.SILENT}
    disputes = {edge: Dispute(evidence, 0.0, 1.0, 1.0) for edge, evidence in found.items()}
    steps = route(network, rates, disputes, [{}], [0], [0], keep=False)
    with pytest.raises(StopIteration) as end:
        while True:
            next(steps)
    assert ("r3", "r4") in end.value.value.flows[0]


def test_stages_are_still_known_after_many_transfers():
    net = Steered(mesh([1])).stream(2)
    steerer = net.source.steerer
    keys, number = steerer._judge.transfers[0], steerer.plan.number
    for _ in range(limits.AUDITED_TRANSFERS):
        steerer.begin_transfer(keys)
    net.simulation.advance(2)
    assert list(steerer._judge.issued_at) == [steerer.plan.number] != [number]


def test_a_relay_cannot_sign_a_plan():
    net = Steered(mesh([1, 1])).stream(2)
    flood, before = net.agent("r1").flood, plans(net, "r2").newest
    plan = SignedPlan(net.source.steerer._epoch, 1000, False, [b""], [0], b"")
    for origin in "source", "r1":
        data = flood.codec.encode(net.simulation.hosts.identities["r1"], origin, plan)
        flood.carry(origin, data, ("r2",))
        net.simulation.advance(1.5)
    drops = net.simulation.machines["r2"].stats.links["r1"].drops
    assert drops["bad-signature"] and drops["wrong-direction"]
    assert plans(net, "r2").newest.flows == before.flows


def test_plans_and_closed_groups_are_capped():
    net = Steered(mesh([1])).stream(1)
    steerer, flood = net.source.steerer, net.agent("source").flood
    flow, relay = flood.codec.pack_flow(steerer.plan.flows[0]), net.agent("r1")
    taken = net.simulation.machines["r1"].stats.plans
    for index in range(limits.CLOSED_GROUPS + 10):
        if index < 3 * limits.PLANS:
            flood.send(SignedPlan(*steerer._order(), False, [flow], [], b""))
        flood.send(Request(*steerer._order(), [], index.to_bytes(25), b""))
        net.simulation.poll("source")
        net.simulation.advance(0.03)
    assert net.simulation.machines["r1"].stats.plans - taken > 2 * limits.PLANS
    assert len(relay._signed) <= 2 * limits.PLANS
    assert len(relay.witness.admission._closed) == limits.CLOSED_GROUPS


def test_a_long_message_crosses_a_lossy_link():
    random, message, now, arrived = Random(1), Random(2).randbytes(9000), 0.0, set()
    ends = [Courier(first, LinkStats()) for first in (2**32 - 1, 7)]
    ends[0].send("source", message)
    while min(end.deadline for end in ends) < 60:
        for one, other in ends, ends[::-1]:
            for datagram in one.poll(now, 100_000):
                if random.random() > 0.2:
                    arrived.add(other.receive(wire.parse(wire.as_batch(datagram), 2)))
        now += 0.01
    assert arrived == {None, message}


def test_a_planned_flow_is_a_max_flow_that_avoids_suspects():
    random = Random(3)
    for _ in range(20):
        pairs = [(a, b) for a in range(8) for b in range(a + 1, 8) if random.random() < 0.6]
        rates = {(str(a), str(b)): random.randrange(100, 2000) for a, b in [*pairs, (0, 7)]}
        most = max_flow_value(rates, "0", "7")
        flow = finish(balanced_flow(rates, "0", "7", most, ()))
        balance = Counter()
        for (sender, receiver), slots in flow.items():
            assert (slots - 1) * most < rates[sender, receiver] * limits.QUOTA_SLOTS
            balance.update({sender: -slots, receiver: slots})
        assert {n: x for n, x in balance.items() if x} == {"0": -720, "7": 720}
    spare = dict.fromkeys([("s", "a"), ("a", "b"), ("a", "c"), ("b", "t"), ("c", "t")], 10)
    assert ("a", "b") not in finish(balanced_flow(spare, "s", "t", 10, {"b"}))


def finish(steps):
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize("steer", [True, False])
def test_only_a_steered_relay_passes_packets_on_unmixed(steer):
    net, weights = Steered(mesh([1]), steer=steer).stream(2), []

    def note(sender, receiver, batch, side):
        for run in wire.split(batch, 2) if receiver == "sink" and not side else ():
            if run[0, wire.KIND_COLUMN] == wire.Kind.LONG:
                weights.extend(np.count_nonzero(wire.parse(run, 2).rows[:, :16], axis=1))
        return True

    net.simulation.taps.append(note)
    net.simulation.advance(2)
    assert len(weights) > 32 and {weight == 1 for weight in weights} == {steer}


def test_a_flood_over_a_cut_link_is_refused_in_bulk_and_is_no_loss(monkeypatch):
    net = Steered(mesh([2]), {"r1": "pollute"}).stream(6)
    liar, sink = (net.simulation.machines[name] for name in ("r1", "sink"))
    group = wire.Group(wire.Kind.LONG, 0, 16, 0, bytes(14), 100, 2, net.source.steerer.plan.number)
    flood = liar.links.senders["sink"].stamp(group, 1, 200)
    flood[:, HEADERS[2].columns["name"].start] = np.arange(200)
    parsed, parse = [], wire.parse
    monkeypatch.setattr(wire, "parse", lambda *run: parsed.append(run) or parse(*run))
    drops = sink.stats.links["r1"].drops
    before = drops["disputed"]
    sink.handle_batch(net.simulation.now, "r1", flood)
    assert (drops["disputed"] - before, len(parsed)) == (200, 1)
    report = sink.links.receivers["r1"].report(net.simulation.now)
    assert (report.highest, report.missing % 2**200) == (wire.sequences_of(flood, 2)[-1], 0)

    flood = liar.links.senders["sink"].stamp(group, 1, 3)
    flood[1, HEADERS[2].columns["flow"]] = 9
    sink.handle_batch(net.simulation.now, "r1", flood)
    assert (drops["disputed"] - before, drops["unknown-flow"]) == (202, 1)


def test_a_sink_keeps_no_payload_that_the_hash_has_vouched_for():
    net = Steered(mesh([1])).stream(6)
    agent = net.agent("sink")
    arrivals = agent.witness.admission.latest("r1", 4)[-1]
    assert {rows.shape[1] for _, rows in arrivals.kept} == {16}
    for rows in 16, 40:  # a malicious source may name any number
        check = bytes(16 + 4 * rows)
        intake = agent.witness.testify(net.simulation.now, arrivals.source.group, check).intakes[
            "r1"
        ]
        assert intake[:3] == (16, 16, 0)


def test_a_slow_link_beside_a_fast_path_has_the_time_to_pass_its_trial():
    links = [("source", "r1", 400_000_000), ("r1", "sink", 400_000_000)]
    links += [("source", "r2", 100_000), ("r2", "sink", 100_000)]
    simulation = Simulation(replace(from_links(links), version=2))
    disputes = simulation.stream().source.steerer._disputes
    simulation.advance(0.5)
    simulation.disks["sink"].stalled = True  # which saves simulating the fast path's traffic
    simulation.advance(10)
    disputes.add(simulation.now, ("r2", "sink"), Evidence.SILENT)
    simulation.advance(20, until=lambda: ("r2", "sink") not in disputes.open)
    assert ("r2", "sink") not in disputes.open
