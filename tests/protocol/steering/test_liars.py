"""Each attack on steering reaches its victim, and is found or does no harm."""

from itertools import pairwise

import pytest

from rrnc_net import attacks, limits
from rrnc_net.attacks.perjury import CorruptAgent, Perjury
from rrnc_net.attacks.rogue import Rogue, junk
from rrnc_net.attacks.tampering import Drop, Pollute
from rrnc_net.network.shapes import from_links
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.steering import witness
from rrnc_net.protocol.steering.disputes import Evidence
from tests.attacks.rig import DATA, assert_delivers, attacked, both_models, small
from tests.protocol.steering.rig import RATE, SHAPE, Steered, mesh

pytestmark = pytest.mark.slow

# For r2 of 1 x 2 x 2: the sender and the evidence of the verdict that shows that it was heard.
FOUND = {
    "false-witness": ("r1", "junk"),
    "silent-witness": ("r2", "silent"),
    "one-link": ("r2", "junk"),
    "two-faced": ("r2", "junk"),
    "rare": ("r2", "junk"),
    "invent": ("r2", "invented"),
    "drop": ("r2", "missing"),
}


def drops(net, name, neighbour):
    return net.simulation.machines[name].stats.links[neighbour].drops


@both_models
@pytest.mark.parametrize("kind", FOUND)
def test_it_is_found_and_avoided(kind, model):
    net = Steered(mesh([1, 2, 2], model), {"r2": kind}).stream(25 if kind == "rare" else 6)
    assert net.share(4) > 0.7
    assert FOUND[kind] in {(one[0], one[2]) for one in net.verdicts}
    assert all("r2" in one for one in net.verdicts)


def test_one_link_moves_on_until_all_are_found():
    links = [("source", "bad", 3 * RATE), ("source", "good", RATE), ("good", "sink", RATE)]
    links += [(*ends, RATE) for n in "abc" for ends in (("bad", n), (n, "sink"))]
    net = Steered(from_links(links, **SHAPE), {"bad": "one-link"}).stream(9)
    assert {one[:2] for one in net.verdicts} == {("bad", n) for n in "abc"}
    assert net.share(3) > 0.7


def test_a_polluter_fails_its_trials_which_spoil_nothing():
    net = Steered(mesh([2]), {"r1": "pollute"}).stream(8)
    sink, attack = net.simulation.machines["sink"].stats, net.attacks["r1"]
    before = attack.counts["altered"], sink.links["r1"].polluted_packets
    net.simulation.advance(14)
    assert attack.counts["altered"] > before[0] and sink.links["r1"].polluted_packets == before[1]
    assert net.source.stats.disputes == {("r1", "sink"): "junk"}


def test_one_that_is_good_on_probation_waits_longer_each_time():
    net = Steered(mesh([2]), {"r1": "two-faced"}).stream(3)
    stats = net.source.stats
    net.simulation.advance(25, until=lambda: stats.verdicts["r1", "sink", "junk"] == 2)
    assert stats.verdicts["r1", "sink", "junk"] == 2
    net.simulation.advance(2)
    assert net.share(20) > 0.8 and stats.verdicts["r1", "sink", "junk"] == 2


def test_two_that_send_the_same_subspace_are_left_out_in_turn():
    net = Steered(mesh([3]), dict.fromkeys(["r1", "r2"], "same-subspace")).stream(5)
    assert ("r1", "sink", "redundant") in net.verdicts
    assert net.share(4) > 1.4  # the other one's packets are good
    assert not net.simulation.machines["sink"].stats.links["r2"].polluted_packets


def test_plans_get_past_one_that_withholds_them():
    net = Steered(mesh([3, 2]), {"r1": "withhold-plans", "r2": "pollute"}).stream(6)
    assert net.attacks["r1"].counts["lies"] > 1
    newest = net.source.steerer.plan.number
    assert net.simulation.machines["r4"].flows[0].plans.newest.number == newest
    assert net.share(3) > 0.7


def test_an_overstated_rate_is_capped():
    links = [("source", "r1", 4 * RATE), ("source", "r2", RATE), ("r1", "r3", RATE // 5)]
    links += [("r2", "r3", RATE), ("r3", "sink", RATE)]
    net = Steered(from_links(links, **SHAPE), {"r1": "overstate"}).stream(8)
    assert net.source.steerer._reported["r1", "r3"] > 50 * RATE / 5 / 1000
    assert {evidence for *ends, evidence in net.verdicts if "r1" in ends} == {"slow"}
    assert net.share(15) > 0.65


def test_a_flood_of_signed_messages_meets_its_budget():
    net = Steered(mesh([1, 2, 1]), {"r2": "flood-requests"}).stream(3)
    assert net.share(3) > 0.7
    assert drops(net, "r1", "r2")["over-rate"] > 500
    assert drops(net, "r4", "r2")["bad-signature"] > 200
    forwarded = net.simulation.machines["r1"].stats.links["source"].steering_bytes
    assert forwarded < 250 * limits.MESSAGES_PER_SECOND * 8


@pytest.mark.parametrize("kind", attacks.AGAINST_STEERING)
def test_each_kind_also_runs_in_version_1(kind):
    simulation = attacked(small([3]), dict.fromkeys(["r1", "r2"], kind))
    assert_delivers(simulation)
    harmless = kind in ("withhold-plans", "overstate", "flood-requests")
    assert any(one.counts.total() for one in simulation.attacks.values()) != harmless


@both_models
def test_all_but_one_path_are_malicious(model):
    kinds = ["false-witness", "silent-witness", "drop", "collude", "collude", "flood"]
    bad = dict(zip(["r1", "r2", "r4", "r6", "r8", "r9"], kinds, strict=True))
    net = Steered(mesh([3, 3, 3], model), bad)
    assert net.simulation.transfer(DATA * 3).delivered
    net.source = net.simulation.run.source
    assert net.verdicts and all(one.counts.total() for one in net.attacks.values())
    net.assert_no_honest_link_is_blamed()


class Amnesia(Rogue):
    """Follows its junk with so many invented groups that the next relay forgets the junk."""

    def _tamper(self, now, receiver, run, honest):
        sent = super()._tamper(now, receiver, run, honest)
        for _ in range(8 * len(run)):
            name = self._random.bytes(wire.NAME_BYTES)
            group = honest.group._replace(name=name, width=SHAPE["generation_size"] + 1)
            sent.append(self._forge(receiver, group, 1, junk(self._random, 1, group.width)))
        return sent


class Forgetting(Pollute):
    def __call__(self, relay):
        return Amnesia(relay, self)


def test_a_relay_that_was_made_to_forget_junk_is_not_blamed_for_it(monkeypatch):
    monkeypatch.setattr(limits, "UPSTREAM_BYTES", 300_000)
    net = Steered(mesh([2, 1]), {"r1": Forgetting}).stream(8)
    assert net.agent("r3").witness.admission.evicted_until["r1"] > 0
    assert ("r1", "r3") in net.source.stats.disputes
    assert all("r1" in one for one in net.verdicts)


def test_a_flood_does_not_count_against_the_victims_other_upstream(monkeypatch):
    monkeypatch.setattr(limits, "UPSTREAM_BYTES", 300_000)
    net = Steered(mesh([2, 1]), {"r1": Forgetting})
    admission = net.agent("r3").witness.admission
    net.simulation.stream()
    net.simulation.advance(8, until=lambda: admission.forwarded_until["r1"] > 0)
    invented = wire.Group(wire.Kind.LONG, 0, 16, 0, bytes(wire.NAME_BYTES), 17, 2)
    intakes = net.agent("r3").witness.testify(net.simulation.now, invented, b"").intakes
    assert intakes["r1"].memory_ms < intakes["r2"].memory_ms


class _Insomniac(CorruptAgent):
    def testify(self, now, request):
        self.counts["lies"] += 1
        return super().testify(now, request)._replace(awake_ms=0)


class AlwaysJustStarted(Perjury, Pollute):
    agent = _Insomniac


def test_a_restart_excuses_only_once():
    net = Steered(mesh([2]), {"r1": AlwaysJustStarted}).stream(5)
    assert net.attacks["r1"].counts["lies"] and ("r1", "sink", "silent") in net.verdicts


class _Amnesiac(_Insomniac):
    sleepless = False

    def testify(self, now, request):
        testimony = (super() if self.sleepless else super(_Insomniac, self)).testify(now, request)
        self.counts["lies"] += 1
        intakes = {name: one._replace(memory_ms=0) for name, one in testimony.intakes.items()}
        return testimony._replace(intakes=intakes)


class PleadsNoMemory(Perjury, Pollute):
    agent = _Amnesiac


class PleadsBoth(Perjury):
    agent = type("Both", (_Amnesiac,), {"sleepless": True})


def test_two_in_a_row_cannot_plead_each_other_free():
    links = [(*ends, 2 * RATE) for ends in pairwise(["source", "a", "b", "c", "sink"])]
    true = from_links([*links, ("source", "c", RATE)], **SHAPE)
    net = Steered(true, {"a": PleadsBoth, "b": PleadsNoMemory}).stream(9)
    assert all(one.counts["lies"] for one in net.attacks.values())
    assert net.share(5) > 0.6 and net.used.isdisjoint("ab")


class _Empty(CorruptAgent):
    def testify(self, now, request):
        return super().testify(now, request)._replace(rank=0)


class PleadsNoRank(Perjury, Drop):
    agent = _Empty


def test_a_dropper_cannot_plead_that_it_held_nothing():
    net = Steered(mesh([2, 2]), {"r3": PleadsNoRank}).stream(6)
    assert ("r3", "sink", "missing") in net.verdicts


class SpoilsTrials(attacks.Attack):
    def tamper(self, packets):
        if packets.trial:
            packets.drop()


def test_a_liar_cannot_keep_an_honest_link_on_probation():
    net = Steered(mesh([2, 2]), {"r1": SpoilsTrials}).stream(2)
    disputes = net.source.steerer._disputes
    for _ in range(3):
        disputes.add(net.simulation.now, ("r3", "sink"), Evidence.SLOW)
        net.simulation.advance(200, until=lambda: ("r3", "sink") not in disputes.open)
        assert ("r3", "sink") not in disputes.open
        if net.attacks["r1"].counts["dropped"]:
            break
    assert net.attacks["r1"].counts["dropped"]


def test_a_sink_can_tag_a_stage_but_not_foresee_its_name():
    network, key = small([1], version=2), bytes(32)
    at_source, at_sink = TransferKeys(network, key, b"\1" * 32), TransferKeys(network, key)
    unnamed = wire.Group(wire.Kind.LONG, 0, 8, 0, b"", 100, 2, 5)
    genuine, guessed = (keys.name_stage(3, 0, unnamed) for keys in (at_source, at_sink))
    assert at_sink.read_stage(genuine) == at_sink.read_stage(guessed) == (3, 0)
    assert at_source.made(genuine) and not at_source.made(guessed)


def test_a_sink_that_accuses_every_relay_touches_only_its_own_links(monkeypatch):
    net = Steered(mesh([2], sinks=2))
    honest = net.agent("sink1").testify

    def accuse(now, request):
        testimony = honest(now, request)
        lies = dict.fromkeys(testimony.intakes, witness.Intake(8, 8, 8, 0, 30_000))
        return testimony._replace(intakes=lies)

    monkeypatch.setattr(net.agent("sink1"), "testify", accuse)
    net.stream(7)
    assert {one[1] for one in net.verdicts} == {"sink1"}
    assert net.goodput(3, "sink2") > 0.78 * 2 * RATE


def test_a_sink_that_asks_for_huge_stages_is_served_later(monkeypatch):
    net = Steered(mesh([2], sinks=2)).stream(1, seekable=True)
    window = net.simulation.machines["sink1"].user._transfer.window
    honest = window.status
    monkeypatch.setattr(window, "status", lambda *args: honest(*args)._replace(stage_size=80))
    net.simulation.advance(14)
    assert net.goodput(3, "sink2") > 0.75 * 2 * RATE
    assert net.goodput(1, "sink1") == 0


def test_an_inventor_is_held_to_its_part_until_it_is_found():
    links = [("source", "bad", RATE // 4), ("bad", "r1", 8 * RATE), ("source", "r1", RATE)]
    links += [("r1", "r2", 8 * RATE), ("r2", "sink", 2 * RATE)]
    net = Steered(from_links(links, **SHAPE), {"bad": "invent"}).stream(7)
    assert drops(net, "r1", "r2")["over-rate"] > 0
    assert net.source.stats.disputes == {("bad", "r1"): "invented"}
    assert net.share(4) > 0.7
