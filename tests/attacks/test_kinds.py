"""Every kind of malicious relay, in the simulator and over sockets."""

from collections import Counter
from random import Random

import numpy as np
import pytest

from rrnc_net import attacks, limits
from rrnc_net.coding.decoder import decode_plainly
from rrnc_net.coding.hashing import POINT_BYTES
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.header import HEADERS
from rrnc_net.network.model import Model
from rrnc_net.protocol import diagnosis, wire
from rrnc_net.protocol.crypto.sealing import Session
from rrnc_net.protocol.wire.messages import Hash
from rrnc_net.testing import local_network
from tests.attacks.rig import DATA, assert_delivers, attacked, both_models, files, record, small

POLLUTING = {"pollute", "flip-bit", "coefficients", "counterfeit", "collude", "fool-hash", "flood"}
POLLUTING |= {"on-off", "replay"}
# Of these kinds, a node counts the datagrams that it refuses, under one of these reasons.
REFUSED = {
    "flood": {"over-quota", "already-decoded"},
    "invent": {"unknown-transfer"},
    "replay": {"duplicate"},
    "malformed": {"malformed"},
    "forge-acks": {"other-model", "wrong-key"},
}
CUTTING = ["pollute", "flip-bit", "counterfeit", "collude", "fool-hash", "flood"]
CUTTING += ["drop", "drop-some", "forge-acks"]
DEPTHS = pytest.mark.parametrize("depth", [1, 2, 3])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def drops(stats):
    return sum((link.drops for node in stats for link in node.links.values()), Counter())


def polluters(simulation):
    links = simulation.machines["sink"].stats.links
    return {name for name, link in links.items() if link.polluted_packets}


@pytest.mark.parametrize(("depth", "version"), [(1, 1), (2, 1), (3, 1), (1, 2), slow(2, 2)])
@both_models
@pytest.mark.parametrize("kind", attacks.AGAINST_THE_CODE)
def test_the_file_is_exact_when_the_bound_allows(kind, model, depth, version):
    bad = ["r1", "r2"] if kind == "collude" else ["r1"]
    simulation = attacked(small([3, 2, 2][:depth], model, version), dict.fromkeys(bad, kind))
    simulation.advance(version - 1)  # for the handshakes
    for honest in {"r2", "r3"} - set(bad):  # so that the attacker is never too late to matter
        simulation.set_link("source", honest, delay=0.01)
    data = DATA * {"invent": 20, "replay": 2}.get(kind, 1)  # these need time to reach the sink
    run = simulation.send(data)
    nodes = list(simulation.machines.values())
    simulation.advance(60, until=lambda: run.finished_at is not None)

    assert run.delivered and files(simulation) == [data]
    assert all(attack.counts.total() for attack in simulation.attacks.values())
    if kind in POLLUTING:
        # After an honest relay has mixed, the junk is in all that it sends.
        expected = set(bad if depth == 1 else simulation.network.upstreams("sink"))
        assert polluters(simulation) and polluters(simulation) <= expected
        is_mixed = depth > 1 and version == 1  # a steered relay may have no need to
        assert not is_mixed or simulation.machines["sink"].stats.max_error_rank > 0
    elif kind != "malformed":  # whose altered headers can make a valid packet of another stage
        assert not polluters(simulation)
    if kind in REFUSED:
        assert REFUSED[kind] & drops(node.stats for node in nodes).keys()
    if kind == "lie":
        assert nodes[-1].stats.links["r1"].lost_packets  # on a link that loses nothing


@DEPTHS
@both_models
@pytest.mark.parametrize("kind", CUTTING)
def test_both_ends_fail_in_time_when_the_bound_is_zero(kind, model, depth):
    network = small([2, 1, 1][:depth], model, rate=250_000)
    simulation = attacked(network, {"r1": kind, "r2": kind}, timeout=2)
    recording = record(simulation)
    run, sink, disk = simulation.send(DATA), simulation.machines["sink"], simulation.disks["sink"]
    # The timeout begins anew when the sink accepts, and with each generation that gets through.
    simulation.advance(9 if kind == "drop-some" else 5)

    assert all(attack.counts.total() for attack in simulation.attacks.values())
    assert run.finished_at is not None
    assert "no progress for 2 s" in run.verdicts["sink"]
    assert not files(simulation) and not disk.written
    if disk.partial:
        ((_, why),) = disk.endings
        assert "no progress for 2 s" in why
    else:  # no offer got through, so `--once` fails with this
        assert model is Model.SHARED_SECRET
        why = diagnosis.before_any_offer(sink.links, 2)
        assert "malicious" in why or "nothing of it gets through" in why
    if kind in POLLUTING:
        checked = any(link.checked_packets for link in sink.stats.links.values())
        assert "polluted by r" in why if checked else "malicious" in why or "polluted" in why

    simulation.advance(2 * limits.GROUP_SECONDS + 2)  # a queue expires, and then its probing
    recording.clear()
    simulation.advance(60)
    assert not recording  # no attack goes on by itself


@both_models
@pytest.mark.parametrize("kind", ["delay", "on-off", "invent", "replay", "lie", "malformed"])
def test_an_only_path_that_lets_some_true_packets_through_is_enough(kind, model):
    simulation = attacked(small([1], model), {"r1": kind})
    assert_delivers(simulation)
    assert simulation.attacks["r1"].counts.total()


@pytest.mark.parametrize("version", [1, slow(2)])
@pytest.mark.parametrize("kind", attacks.AGAINST_THE_CODE)
async def test_over_sockets(kind, version, tmp_path):
    model = list(Model)[list(attacks.AGAINST_THE_CODE).index(kind) % 2 - version]
    attack, data = attacks.find(kind), Random(2).randbytes(300_000)
    network = small([3, 2], model, version, rate=20_000_000, mtu=1500, generation_size=32)
    async with local_network(tmp_path, network, attacks={"r1": attack}, timeout=120) as net:
        await net.source.send_bytes(data, "file")
    assert (tmp_path / "sink" / "file").read_bytes() == data
    assert attack.counts.total()


@both_models
def test_the_sink_counts_each_neighbours_polluted_packets(model):
    simulation = attacked(small([3], model), {"r2": "flip-bit"})
    assert_delivers(simulation)
    links = simulation.machines["sink"].stats.links
    assert links["r2"].polluted_packets == links["r2"].checked_packets > 0
    assert links["r1"].polluted_packets == 0 < links["r1"].checked_packets


@pytest.mark.parametrize(("kind", "agree"), [("collude", True), ("counterfeit", False)])
def test_counterfeits_are_consistent_and_colluders_share_theirs(kind, agree):
    simulation = attacked(small([2]), {"r1": kind, "r2": kind})
    recording = record(simulation)
    simulation.transfer(DATA[:1000], within=0.05)
    fakes = []
    for relay in "r1", "r2":
        runs = [run for _, *ends, batch, _ in recording if ends == [relay, "sink"] for run in batch]
        rows = np.array([run[HEADERS[1].size :] for run in runs if run[2] == wire.Kind.LONG])
        fakes.append(decode_plainly(rows, 8))
        assert fakes[-1] is not None and np.array_equal(fakes[-1], decode_plainly(rows[::-1], 8))
    assert np.array_equal(*fakes) == agree


def test_fool_hash_would_pass_if_the_points_were_on_the_wire(monkeypatch):
    attack, seal = attacks.find("fool-hash"), Session.seal

    def leaking_seal(session, message):
        if isinstance(message, Hash):
            assert len(message.point) == POINT_BYTES
            attack.suspects.append(message.point)
        return seal(session, message)

    monkeypatch.setattr(Session, "seal", leaking_seal)
    simulation = Simulation(small([1]), attacks={"r1": attack})
    run = simulation.transfer(DATA[:3000])
    # The hash is fooled, and only the encryption's own check stands in the way.
    assert diagnosis.FAILED_DECRYPTION in run.verdicts["sink"]
    assert not simulation.disks["sink"].written


@both_models
def test_packets_of_an_earlier_transfer_do_no_harm(model):
    simulation = attacked(small([2], model), {"r1": "replay"})
    assert_delivers(simulation)
    refused = simulation.machines["sink"].stats.links["r1"].drops
    simulation.advance(1)
    refused.clear()
    assert_delivers(simulation, DATA[::-1])
    assert refused["unknown-transfer"]


@both_models
@pytest.mark.parametrize("rate", [1_000_000, None])
def test_a_flood_fills_its_link(model, rate):
    simulation = attacked(small([2], model, rate=rate), {"r1": "flood"})
    simulation.set_link("r1", "sink", rate=1_000_000)
    simulation.set_link("source", "r2", rate=200_000)
    run = simulation.send(DATA)
    simulation.advance(0.8)
    link = simulation.machines["sink"].stats.links["r1"]
    bits = 8 * (link.received_bytes + wire.FRAME_OVERHEAD_BYTES * link.received_packets)
    assert bits > 0.6 * 1_000_000 * 0.8
    simulation.advance(60, until=lambda: run.delivered)
    assert files(simulation) == [DATA]
