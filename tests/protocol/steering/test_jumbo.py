"""Jumbo packets: where they are used, and that nothing is lost when they stop getting through."""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from rrnc_net import attacks, limits
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import from_links
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.generations import Place, generation_bytes, jumbo_bytes, window_generations
from rrnc_net.protocol.secure.tags import SEAL, TAG
from rrnc_net.protocol.steering.disputes import PROOF_OF_MALICE
from rrnc_net.protocol.wire.messages import Hash
from tests.attacks.rig import both_models, files
from tests.protocol.steering.rig import mesh

RATE = 100_000_000


class Fast:
    """A stream, which fails the test if a sink outputs a wrong byte."""

    def __init__(self, widths, model=Model.SECRET_CHANNEL, rate=RATE, loss=0.0, **settings):
        network = mesh(widths, model, sinks=settings.pop("sinks", 1), generation_size=64)
        self.simulation = simulation = Simulation(
            with_rate(network, rate), Conditions(delay=0.002, loss=loss), **settings
        )
        self.kinds = Counter()
        simulation.taps.append(self._count)

    def _count(self, sender, receiver, batch, side):
        self.kinds[int(batch[0, wire.KIND_COLUMN])] += len(batch)
        return True

    def stream(self):
        self.source = self.simulation.stream(seekable=False).source
        self.simulation.advance(2, until=lambda: self.kinds[wire.Kind.SLICE] > 2000)
        assert self.kinds[wire.Kind.SLICE] > 2000
        return self

    def run(self, seconds):
        """The slowest sink's goodput in bit/s. `kinds` counts these seconds."""
        disks = self.simulation.disks.values()
        before = [disk.written for disk in disks]
        self.kinds.clear()
        self.simulation.advance(seconds)
        return 8 * min(d.written - old for d, old in zip(disks, before, strict=True)) / seconds

    def until_written(self, size, within):
        disks = self.simulation.disks.values()
        goal = max(disk.written for disk in disks) + size
        self.simulation.advance(within, until=lambda: all(d.written >= goal for d in disks))
        assert all(disk.written >= goal for disk in disks)


def with_rate(network, rate):
    links = tuple(replace(link, rate=rate) for link in network.links)
    return replace(network, links=links, version=2)


@both_models
def test_a_clean_fast_chain_carries_more_than_single_datagrams_could(model):
    net = Fast([1], model).stream()
    net.run(0.3)
    network = net.simulation.network
    usual = generation_bytes(network) / 64 / (network.datagram_bytes + wire.FRAME_OVERHEAD_BYTES)
    assert net.run(2) > 1.025 * usual * RATE
    assert not net.kinds[wire.Kind.LONG]
    relay, now = net.simulation.links["r1"], net.simulation.now
    assert 0.002 < relay.harmless_delay(now) < 0.003 and not relay.harmless_delay(now + 1)


def test_a_file_of_jumbo_and_usual_generations_is_exact():
    net, data = Fast([1]), Random(0).randbytes(9_000_001)
    assert net.simulation.transfer(data).delivered and files(net.simulation) == [data]
    assert net.kinds[wire.Kind.SLICE] > 1000 < net.kinds[wire.Kind.LONG]


@pytest.mark.parametrize(
    "settings", [{"rate": 30_000_000}, {"loss": 0.03}, {"steer": False}], ids=str
)
def test_slow_or_lossy_links_and_fixed_plans_get_none(settings):
    net = Fast([1], **settings)
    net.simulation.stream()
    assert net.run(1) > 20e6 and not net.kinds[wire.Kind.SLICE]


def test_loss_turns_them_off_and_its_end_turns_them_on_again():
    net = Fast([1]).stream()
    net.simulation.set_link("r1", "sink", loss=0.1)
    net.run(0.7)
    assert net.run(0.7) > 0.7 * RATE and not net.kinds[wire.Kind.SLICE]
    net.simulation.set_link("r1", "sink", loss=0.0)
    net.simulation.advance(5, until=lambda: net.kinds[wire.Kind.SLICE])
    assert net.kinds[wire.Kind.SLICE]


def spoil_slices(net, sink="sink"):
    """From now on, the last slice of each packet is lost on the way to this sink."""

    def tap(_, receiver, batch, side):
        if receiver == sink and batch[0, wire.KIND_COLUMN] == wire.Kind.SLICE:
            batch[batch[:, SEAL.stop] == batch[:, SEAL.stop + 1] - 1, TAG] = 0
        return True

    net.simulation.taps.append(tap)


@both_models
def test_generations_in_flight_are_split_when_none_gets_through(model):
    net = Fast([1], model).stream()
    spoil_slices(net)
    net.until_written(7_000_000, within=15)
    assert net.simulation.machines["sink"].stats.links["r1"].drops["incomplete"]
    assert not [one for one in net.source.stats.verdicts if one[2] in PROOF_OF_MALICE]


def test_a_link_that_falls_to_a_five_hundredth_still_brings_generations():
    net = Fast([1]).stream()
    net.simulation.set_link("r1", "sink", rate=200_000, queue_bytes=8000)
    net.run(0.2)
    stats = net.simulation.machines["sink"].stats
    before = stats.generations
    net.simulation.advance(29, until=lambda: stats.generations > before)
    assert stats.generations > before and not net.source.steerer.plan.jumbo


def test_a_lone_one_is_split_when_only_a_slow_path_is_left():
    class LosesOne(attacks.Attack):
        victim = None

        def tamper(self, packets):
            if packets.kind == "data" and packets.generation == self.victim:
                packets.drop()

    links = [("source", "r1", 4 * RATE), ("r1", "sink", 4 * RATE)]
    links += [("source", "r2", 200_000), ("r2", "sink", 200_000)]
    liar = LosesOne()
    simulation = Simulation(replace(from_links(links), version=2), attacks={"r1": liar})
    source, disk = simulation.stream(seekable=False).source, simulation.disks["sink"]
    simulation.advance(3, until=lambda: source.steerer.slices == limits.SLICES)
    assert source.steerer.slices == limits.SLICES
    liar.victim = source._window._cutter.next
    simulation.advance(0.2)
    stalled_at = disk.written
    simulation.advance(25, until=lambda: disk.written > stalled_at)
    assert liar.counts["dropped"] and disk.written > stalled_at


def test_a_sink_that_has_them_already_gets_no_byte_twice():
    net = Fast([1], sinks=2).stream()
    spoil_slices(net, "sink2")
    net.until_written(3_000_000, within=20)
    assert net.simulation.machines["sink2"].stats.links["r1"].drops["incomplete"]


def test_a_sink_asks_for_the_lost_hash_of_a_first_part():
    net = Fast([1]).stream()
    window, lost = net.simulation.machines["sink"].user._transfer.window, set()
    handle = window.handle_hash

    def lose_the_first(now, piece: Hash):
        known = window._open.get(piece.generation)
        replaces = known and window._is_jumbo(known) and piece.length < known.place.length
        if replaces and piece.generation not in lost:
            lost.add(piece.generation)
        else:
            handle(now, piece)

    window.handle_hash = lose_the_first
    spoil_slices(net)
    net.until_written(1_500_000, within=15)
    assert lost


def test_a_first_part_does_not_share_its_keystream_with_the_jumbo_generation():
    network = with_rate(mesh([1]), RATE)
    keys = TransferKeys(network, bytes(32))
    lengths = jumbo_bytes(network, 2), generation_bytes(network)
    one, other = (keys.encrypt(7, Place(0, n, False), bytes(n)).tobytes()[:64] for n in lengths)
    assert one != other


def test_pollution_of_them_is_corrected_and_routed_around():
    class Late(attacks.Attack):
        def tamper(self, packets):
            if packets.rows.shape[1] > 2000 and packets.kind == "data":
                packets.payload[:, -1] ^= 1

    net = Fast([2], attacks={"r1": Late()}).stream()
    net.run(1.5)
    assert net.simulation.machines["sink"].stats.links["r1"].polluted_packets
    assert net.source.stats.verdicts.keys() == {("r1", "sink", "junk")}
    assert net.run(1) > 0.8 * RATE


def test_a_liar_cannot_bring_them_into_a_plan_without():
    net = Fast([1, 1], rate=1_000_000)
    simulation = net.simulation
    simulation.stream()
    net.run(1)
    liar = simulation.machines["r1"]
    plan, width = liar.flows[0].plans.newest.number, liar.links.slicing.width(2)
    group = wire.Group(wire.Kind.LONG, 0, 4, 0, bytes(wire.NAME_BYTES), width, 2, plan)
    slices = liar.links.slicing.cut(liar.links.senders["r2"].stamp(group, 4, 4))
    simulation.guarded["r1"].links.peers["r2"].send(simulation.now, slices)
    net.run(0.5)
    assert simulation.machines["r2"].stats.links["r1"].drops["out-of-range"] == 4
    assert net.kinds[wire.Kind.SLICE] == len(slices)


def test_a_stalled_consumer_is_handed_no_more_than_a_window_of_bytes():
    net = Fast([], rate=4 * RATE).stream()
    network, disk = net.simulation.network, net.simulation.disks["sink"]
    disk.stalled = True
    held = net.run(1) / 8
    assert 0.8 < held / (window_generations(network) * generation_bytes(network)) <= 1
    disk.stalled = False
    assert net.run(0.3) > RATE
