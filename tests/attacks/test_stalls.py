"""Ways in which a relay could stop a transfer that has a planned rate, if the nodes were naive."""

from random import Random

import pytest

from rrnc_net import limits
from rrnc_net.attacks.flooding import Flooder
from rrnc_net.attacks.hook import Takeover
from rrnc_net.attacks.rogue import Rogue
from rrnc_net.coding.hashing import points_for
from rrnc_net.lab.simulator import Conditions
from rrnc_net.lab.simulator.shells import Run
from rrnc_net.network.model import Model
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import Group, Kind, as_batch, encode_report
from rrnc_net.protocol.wire.messages import HELD_BITS
from tests.attacks.rig import DATA, assert_delivers, attacked, both_models, small

CROWD = limits.UPSTREAM_GROUPS * limits.SHORT_UPSTREAM_BYTES // limits.UPSTREAM_BYTES + 8


class Rusher(Flooder):
    """It keeps its receivers busy between stages, so that their honest upstreams seem dead."""

    _chatters_at = 0.0

    def _add(self, now, batches):
        if now >= self._chatters_at:
            self._chatters_at = now + 0.2
            for name in self.links.downstreams:
                for kind in Kind.LONG, Kind.SHORT_DOWN:
                    group = Group(kind, 0, 32, 0, b"\1" + self._random.bytes(13), 100)
                    self._send_junk(name, group, 1, batches)
        return min(super()._add(now, batches), self._chatters_at)


class Rush(Takeover):
    machine = Rusher


class Evictor(Flooder):
    """It sends its quota of junk, pushes that group out with invented ones, and sends it again."""

    plan = ()

    def _note(self, now, sender, packets):
        group = packets.group
        if group.kind == Kind.SHORT_DOWN and group not in self._seen:
            self._seen[group] = None
            self.plan = sorted([*self.plan, (now, 0, group), (now + 0.07, CROWD, group)])

    def _add(self, now, batches):
        while self.plan and self.plan[0][0] <= now:
            _, crowd, group = self.plan.pop(0)
            for _ in range(crowd):
                invented = Group(Kind.SHORT_DOWN, 0, 2, 0, b"\1" + self._random.bytes(13), 60)
                self._send_junk("r3", invented, 1, batches)
            self._send_junk("r3", group, group.size, batches)
        return self.plan[0][0] if self.plan else NEVER


class Evict(Takeover):
    machine = Evictor


def test_pushing_a_group_out_does_not_renew_its_quota():
    network = small([2, 1], Model.SHARED_SECRET, rate=100_000_000)
    simulation = attacked(network, {"r1": Evict}, timeout=3)
    simulation.set_link("source", "r2", delay=0.15)
    simulation.advance(1)
    assert_delivers(simulation, DATA[:3000])
    assert simulation.machines["r3"].stats.links["r1"].received_packets > 2 * CROWD


@both_models
@pytest.mark.parametrize("layers", [3, 4])
def test_junk_that_comes_first_does_not_use_up_an_honest_relays_quotas(model, layers):
    network = small([2] * layers, model, generation_size=16)
    simulation = attacked(network, {"r1": Rush}, conditions=Conditions(delay=0.15), timeout=20)
    simulation.set_link("source", "r1", delay=0.05)
    simulation.advance(1)
    assert_delivers(simulation, DATA[:3000])
    assert simulation.machines["sink"].stats.max_error_rank


@pytest.mark.parametrize("widths", [[2, 2, 2], [2, 6, 6]])
def test_rounding_does_not_give_all_of_a_quota_to_early_junk(widths):
    network = small(widths, Model.SHARED_SECRET, rate=10_000_000)
    simulation = attacked(network, {"r1": "pollute"}, timeout=15)
    simulation.set_link("source", "r2", delay=0.1)
    assert_delivers(simulation, DATA[:3000])
    assert simulation.attacks["r1"].counts.total()


class Holder(Rogue):
    """It answers, but always reports a closed receive window."""

    def __init__(self, relay, attack):
        super().__init__(relay, attack)
        relay.flows[0].on_packets = lambda *_: None

    def _report(self, now, datagram, report):
        return as_batch(encode_report(report._replace(window=0)))


class Hold(Takeover):
    machine = Holder


def test_a_relay_that_holds_the_source_does_not_hide_the_return_of_another():
    simulation = attacked(small([2]), {"r1": Hold}, timeout=2 * limits.GROUP_SECONDS)
    simulation.kill("r2")
    simulation.at(limits.GROUP_SECONDS + 2, lambda: simulation.start("r2"))
    simulation.send(DATA)
    simulation.advance(limits.GROUP_SECONDS)
    assert simulation.machines["source"].links.senders["r1"].lanes.blocked
    simulation.advance(5)
    assert simulation.run.delivered


def test_a_run_that_begins_with_every_link_held_times_out():
    simulation = attacked(small([1]), {"r1": Hold}, timeout=2)
    simulation.send(DATA)
    source = simulation.machines["source"]
    simulation.advance(3)
    assert source.links.senders["r1"].lanes.blocked
    simulation.machines["source"], simulation.runs["source"] = (
        source,
        Run(simulation.now, source.user, DATA, True),
    )
    simulation.poll("source")
    simulation.advance(3)
    assert "no progress" in simulation.run.verdicts["sink"]


@pytest.mark.parametrize(
    ("widths", "generation_size"),
    [([3, 1], 4), ([3, 1], 16), ([4, 3], 8), ([4, 3], 16), ([5, 1], 4), ([5, 1], 8)],
)
def test_up_to_four_parts_of_junk_in_five_are_distilled(widths, generation_size):
    bad = {f"r{number}": "pollute" for number in range(1, widths[0])}
    simulation = attacked(small(widths, generation_size=generation_size), bad)
    assert_delivers(simulation, DATA[: 1000 * generation_size])
    assert simulation.machines["sink"].stats.max_error_rank >= 2 * generation_size - 2


def test_the_largest_generation_is_distilled_with_more_points_than_a_need_has_bits():
    network = small([5, 1], mtu=1500, generation_size=256, rate=50_000_000)
    simulation = attacked(network, {f"r{number}": "pollute" for number in range(1, 5)})
    assert_delivers(simulation, Random(1).randbytes(600_000))
    error_rank = simulation.machines["sink"].stats.max_error_rank
    assert points_for(error_rank, network.row_bytes - 256) > HELD_BITS
