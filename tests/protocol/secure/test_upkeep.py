"""Links through moves, restarts, renewals and idleness, on the simulator's virtual clock."""

from collections import Counter
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import pytest

from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model
from rrnc_net.protocol.secure import peer
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.wire import Kind
from tests.attacks.rig import DATA, assert_delivers, files, record, small

SIDE, SHARED = Model.SECRET_CHANNEL, Model.SHARED_SECRET
ENDS = "source", "sink"


def longest_stall(simulation, seconds):
    """The longest time in which the sink wrote nothing."""
    disk, times = simulation.disks["sink"], [simulation.now]
    end = simulation.now + seconds
    while simulation.now < end:
        written = disk.written
        simulation.advance(end - simulation.now, until=lambda before=written: disk.written > before)
        times.append(simulation.now)
    return max(later - earlier for earlier, later in pairwise(times))


@pytest.mark.parametrize("delay", [0.002, 0.05])
@pytest.mark.parametrize(
    ("model", "nat", "movers"),
    [
        (SHARED, ENDS, ["source"]),
        (SHARED, ENDS, ["sink"]),
        (SHARED, ENDS, ENDS),
        (SHARED, [], ["r1"]),
        (SIDE, ["source"], ["source"]),
        (SIDE, ["sink"], ["sink"]),
    ],
)
def test_a_node_that_moves_carries_on_within_three_seconds(model, nat, movers, delay):
    simulation = Simulation(small([1], model, 2, nat, rate=300_000), Conditions(delay=delay))
    simulation.stream()
    simulation.advance(2)
    for name in movers:
        simulation.hosts.move(name)
    assert 0.4 < longest_stall(simulation, 4) < 3
    assert simulation.hosts.misdirected


@pytest.mark.parametrize("seed", range(4))
def test_a_sink_does_not_wait_for_the_rest_of_a_stage_that_an_audit_has_closed(seed):
    simulation = Simulation(small([1], SHARED, 2, ENDS, rate=300_000), seed=seed)
    simulation.stream()
    simulation.advance(2)
    simulation.hosts.move("sink")
    assert 0.4 < longest_stall(simulation, 4) < 3


def test_a_node_whose_old_address_still_receives_notices_that_it_is_not_heard(monkeypatch):
    simulation = Simulation(small([1], SHARED, 2, ENDS, rate=300_000))
    simulation.stream()
    simulation.advance(1)
    simulation.hosts.move("sink")
    monkeypatch.setattr(simulation.hosts, "reaches", lambda *_: True)
    assert longest_stall(simulation, 5) < 3
    assert simulation.machines["r1"].stats.links["sink"].address == "sink:2"


@pytest.mark.parametrize("node", ["source", "r1", "sink"])
@pytest.mark.parametrize(("model", "nat"), [(SHARED, ENDS), (SIDE, [])])
def test_a_restart_at_any_step_of_the_handshakes(model, nat, node):
    for step in range(12):
        simulation = Simulation(small([1], model, 2, nat), Conditions(delay=0.01), seed=step)
        simulation.send(DATA[:3000])
        simulation.advance(0.005 + 0.01 * step)
        simulation.send(DATA[:3000]) if node == "source" else simulation.start(node)
        simulation.advance(4, until=lambda run=simulation.run: run.finished_at is not None)
        assert simulation.run.delivered and files(simulation) == [DATA[:3000]]


def test_a_restart_with_a_clock_that_has_stepped_back():
    simulation = Simulation(small([1], SHARED, 2, rate=300_000))
    simulation.advance(1000)
    simulation.stream()
    simulation.advance(1)
    simulation.now, resumed = 0.0, simulation.now
    simulation.taps.append(lambda *_: False)
    simulation.start("r1")
    simulation.taps.clear()
    simulation.now, node = resumed, simulation.guarded["r1"]

    def poll(now):
        output = node.poll(now - resumed)
        return output._replace(deadline=output.deadline + resumed)

    links = SimpleNamespace(receive=lambda now, *rest: node.links.receive(now - resumed, *rest))
    simulation.guarded["r1"] = SimpleNamespace(poll=poll, links=links)
    assert longest_stall(simulation, 6) < 4  # most of it for the stages that the relay held
    assert node.machine.stats.links["source"].handshake_at < 1


@pytest.mark.parametrize(("limit", "value"), [("RENEW_SECONDS", 0.5), ("RENEW_DATAGRAMS", 100)])
def test_keys_are_renewed_under_load_and_nothing_is_lost(limit, value, monkeypatch):
    def run():
        simulation = Simulation(small([1], SHARED, 2, ENDS), Conditions(delay=0.02), steer=False)
        recording = record(simulation)
        simulation.stream()
        simulation.advance(4)
        links = [
            link for node in simulation.machines.values() for link in node.stats.links.values()
        ]
        assert not any(link.lost_packets or link.drops["unknown-key"] for link in links)
        indices = {
            b[0, 5:9].tobytes() for _, by, _, b, _ in recording if by == "source" and not b[0, 2]
        }
        return simulation.disks["sink"].written, len(indices)

    steady, one = run()
    monkeypatch.setattr(peer, limit, value)
    renewing, several = run()
    assert one == 1 and several >= 5 and renewing >= 0.98 * steady


@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize(
    ("widths", "model", "nat", "sinks", "dead"),
    [
        ([1], SHARED, ["sink"], 1, []),
        ([3], SHARED, ["sink"], 1, ["r1", "r2", "r3"]),
        ([2], SIDE, ["sink"], 1, ["r2"]),
        ([1], SHARED, [f"sink{n}" for n in range(1, 41)], 40, []),
    ],
    ids=["one relay", "all relays down", "side dialled", "40 sinks"],
)
def test_an_idle_node_keeps_its_mappings_with_under_a_datagram_a_second(
    widths, model, nat, sinks, dead, loss
):
    simulation = Simulation(small(widths, model, 2, nat, sinks=sinks), Conditions(loss=loss))
    for name in dead:
        simulation.kill(name)
    simulation.advance(10)
    recording = record(simulation)
    simulation.advance(300)
    assert max(Counter(sender for _, sender, *_ in recording).values()) < 300
    times = [time for time, *ends, _, _ in recording if ends == [nat[0], "r1"]]
    assert max(later - earlier for earlier, later in pairwise([10, *times, 310])) < 30


def test_nodes_with_addresses_fall_silent_and_need_no_handshake_to_go_on():
    simulation = Simulation(small([1, 1], version=2))
    assert_delivers(simulation)
    simulation.advance(100)
    assert simulation.asleep
    recording = record(simulation)
    assert_delivers(simulation, b"again")
    assert {sender for _, sender, _, b, _ in recording if b[0, 2] == Kind.KNOCK} == {"source"}


def test_a_late_goodbye_does_not_end_the_link_of_the_next_start():
    simulation = Simulation(small([1], SHARED, 2, ENDS))
    simulation.advance(1)
    goodbye = simulation.guarded["sink"].links.close(simulation.now)[-1].batch
    simulation.start("sink")
    simulation.advance(0.1)
    link = simulation.machines["r1"].stats.links["sink"]
    received = link.received_packets
    simulation.inject("sink", "r1", goodbye)
    simulation.advance(0.1)
    assert link.received_packets == received + 1 and link.address


def test_a_stall_does_not_slow_the_mending_of_a_later_move():
    simulation = Simulation(small([1], SHARED, 2, ENDS, rate=300_000))
    simulation.stream()
    simulation.advance(1)
    simulation.set_link("r1", "sink", delay=5)
    simulation.advance(1.5)
    simulation.set_link("r1", "sink", delay=0.001)
    simulation.advance(20)
    simulation.hosts.move("sink")
    assert longest_stall(simulation, 5) < 3


@pytest.mark.parametrize("delay", [0.2, 1.0])
def test_a_second_address_that_works_does_not_slow_the_handshake(delay, monkeypatch):
    simulation = Simulation(small([], SHARED, 2, ["source"]), Conditions(delay=delay))
    paths, sent = [PathId("sink", 1), PathId("sink", 1, "another")], Counter()
    monkeypatch.setattr(simulation.hosts, "locate", lambda _: paths)

    def carry(name, on_links, _):
        for neighbour, path, batch in on_links:
            sent[path.local] += 1
            guard, origin = simulation.guarded[neighbour].links, path._replace(host=name)
            arrives_at = simulation.now + delay
            simulation.at(arrives_at, partial(guard.receive, arrives_at, origin, batch))
            simulation.at(arrives_at, partial(simulation.poll, neighbour))

    monkeypatch.setattr(simulation, "_send_guarded", carry)
    simulation.send(b"x")
    simulation.advance(4 * delay + 0.01)
    assert len(sent) == 2 and simulation.machines["source"].stats.links["sink"].address


@pytest.mark.parametrize("idle", [10, 11, 12, 13])
def test_the_source_calls_an_idle_sink_that_has_to_dial_its_side(idle):
    simulation = Simulation(small([3, 3], SIDE, 2, ["sink"], rate=None), Conditions(delay=0.005))
    simulation.advance(idle)
    assert simulation.transfer(bytes(1000), within=0.6).delivered


@pytest.mark.parametrize(("end", "within"), [(Simulation.stop, 1), (Simulation.kill, 4)])
def test_idle_sinks_behind_nat_find_a_relay_that_has_restarted(end, within):
    network = small([1], SHARED, 2, ["source", *(f"sink{n}" for n in range(1, 17))], sinks=16)
    simulation = Simulation(network)
    simulation.advance(7)
    end(simulation, "r1")
    simulation.at(simulation.now + 0.01, partial(simulation.start, "r1"))
    assert simulation.transfer(b"x", within=within).delivered


@pytest.mark.parametrize(("model", "nat"), [(SHARED, ENDS), (SIDE, ["source"])])
def test_a_small_file_crosses_a_cold_network_quickly(model, nat):
    simulation = Simulation(small([3, 3], model, 2, nat, rate=None), Conditions(delay=0.01))
    assert assert_delivers(simulation, bytes(1000)).finished_at < 0.4


@pytest.mark.parametrize("rate", [32_000, 1_000_000])
def test_upkeep_takes_little_of_a_link(rate):
    simulation = Simulation(small([1], SHARED, 2, ENDS, rate=rate, mtu=1500), Conditions(delay=0.3))
    simulation.stream()
    simulation.advance(12)
    recording = record(simulation)
    simulation.advance(1e6 * 4 / rate)
    sizes = Counter()
    for _, sender, _, batch, _ in recording:
        sizes[Kind.KNOCK <= batch[0, 2] < Kind.FRAGMENT] += (batch.size + 42) * (sender == "source")
    assert sizes[True] < 0.02 * sizes[False]
