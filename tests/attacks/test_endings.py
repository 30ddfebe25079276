"""Lost last words, wrong set-ups, and sinks that are dead, late, stalled or restarting."""

from dataclasses import replace
from functools import partial
from random import Random

import pytest

from rrnc_net import limits
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.model import Model
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.crypto.sealing import _Ciphers
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.protocol.wire import Kind, PeerError
from rrnc_net.protocol.wire.messages import Accept, Challenge, Close, Done, Hash, Offer, Status
from tests.attacks.rig import DATA, assert_delivers, both_models, files, replace_node, small

LONG_DATA = Random(3).randbytes(60_000)


@pytest.fixture
def narrow_window(monkeypatch):
    """Four generations, so that a short file is enough for one sink to hold up another."""
    monkeypatch.setattr(limits, "WINDOW_GENERATIONS", 16)
    monkeypatch.setattr(limits, "WINDOW_BYTES", 1)


def lose(monkeypatch, kind, while_true):
    """Messages of this kind vanish as they arrive. Returns the list of those that did."""
    lost, opened = [], _Ciphers.open

    def lossy(ciphers, envelope):
        message = opened(ciphers, envelope)
        if isinstance(message, kind) and while_true():
            lost.append(message)
            raise PeerError("lost")
        return message

    monkeypatch.setattr(_Ciphers, "open", lossy)
    return lost


def finish(simulation):
    simulation.advance(120, until=lambda: simulation.run.finished_at is not None)
    assert simulation.run.finished_at is not None
    return simulation.run


@both_models
@pytest.mark.parametrize("kind", [Challenge, Offer, Accept, Hash, Status, Done, Close])
def test_both_ends_succeed_when_every_copy_of_a_message_is_lost_for_a_while(
    kind, model, monkeypatch
):
    lost = lose(monkeypatch, kind, lambda: simulation.now < 3)
    simulation = Simulation(small([2], model))
    assert_delivers(simulation)
    simulation.advance(10)
    assert lost and [failure for _, failure in simulation.disks["sink"].endings] == [None]


@both_models
def test_the_last_packets_are_lost_for_longer_than_a_link_repairs(model):
    simulation, lost = Simulation(small([1], model)), []

    def tap(sender, receiver, batch, side):
        last = simulation.disks["sink"].written > len(DATA) - 2 * 3760
        if last and sender == "r1" and batch[0, 2] == Kind.LONG and simulation.now < 3:
            lost.append(batch)
            return False
        return True

    simulation.taps.append(tap)
    assert assert_delivers(simulation).finished_at > 3 and lost


@both_models
def test_a_path_that_drops_long_packets_is_blamed_on_the_mtu_at_both_ends(model):
    simulation = Simulation(small([1], model, mtu=1500), timeout=3)
    simulation.set_link("r1", "sink", mtu=1300)
    assert "mtu = 1500" in simulation.transfer(DATA).verdicts["sink"]
    simulation.advance(3)
    assert "mtu = 1500" in simulation.disks["sink"].endings[0][1]


@both_models
def test_the_mtu_is_blamed_even_if_narrow_generations_get_through(model):
    simulation = Simulation(small([], model, mtu=1500, generation_size=64, rate=None), timeout=3)
    simulation.set_link("source", "sink", mtu=1300)
    data = bytes(3 * generation_bytes(simulation.network) + 1000)
    assert "mtu = 1500" in simulation.transfer(data).verdicts["sink"]
    assert 0 < simulation.machines["sink"].links.stats.stream_bytes < len(data)
    simulation.advance(3)
    assert "mtu = 1500" in simulation.disks["sink"].endings[0][1]


@both_models
def test_a_wrong_key_is_named_at_both_ends(model):
    simulation = Simulation(small([1], model), timeout=2)
    simulation.keys["sink"] = bytes(32)
    assert "with the same key" in simulation.transfer(DATA).verdicts["sink"]
    assert "this key does not open" in diagnosis.before_any_offer(
        simulation.machines["sink"].links, 2
    )
    assert not simulation.disks["sink"].partial


@both_models
@pytest.mark.parametrize("change", [{"generation_size": 16}, {"mtu": 1500}])
def test_a_sink_with_another_network_file_is_named_at_both_ends(model, change):
    network = small([1], model)
    simulation = Simulation(network, timeout=2)
    sink = replace_node(simulation, "sink", replace(network, **change))
    assert "its network file differs" in simulation.transfer(DATA).verdicts["sink"]
    assert "the network file differs at" in diagnosis.before_any_offer(sink.links, 2)


def test_a_sink_names_packets_of_the_other_model():
    simulation = Simulation(small([1], Model.SHARED_SECRET), timeout=2)
    sink = replace_node(simulation, "sink", small([1]))
    assert not simulation.transfer(DATA).delivered
    assert "shared-secret model" in diagnosis.before_any_offer(sink.links, 2)


def test_a_relay_with_another_network_file_is_named():
    simulation = Simulation(small([1], mtu=1500), timeout=2)
    replace_node(simulation, "r1", small([1]))
    assert "the network file differs at r1" in simulation.transfer(DATA).verdicts["sink"]


@both_models
@pytest.mark.parametrize("dies_at", [0, 0.2])
def test_a_dead_sink_fails_alone_and_hardly_delays_the_other(model, dies_at, narrow_window):
    simulation = Simulation(small([1], model, sinks=2), timeout=12)
    simulation.at(dies_at, partial(simulation.kill, "sink1"))
    run = simulation.transfer(LONG_DATA)
    assert run.verdicts["sink2"] is None and files(simulation, "sink2") == [LONG_DATA]
    assert run.verdict_times["sink2"] < 7
    assert "no progress for 12 s" in run.verdicts["sink1"] and run.finished_at < 14
    assert bool(simulation.disks["sink1"].written) == bool(dies_at)
    assert not files(simulation, "sink1")


@both_models
@pytest.mark.parametrize(("starts_at", "transfers"), [(1, 1), (5, 2)])
def test_a_late_sink_gets_the_file(model, starts_at, transfers):
    simulation = Simulation(small([1], model, sinks=2))
    simulation.kill("sink1")
    simulation.at(starts_at, partial(simulation.start, "sink1"))
    assert len(assert_delivers(simulation).starts) == transfers


@both_models
def test_a_restarted_sink_resumes_and_the_other_is_not_sent_the_file_twice(model, narrow_window):
    simulation = Simulation(small([1], model, sinks=2))
    simulation.at(0.3, partial(simulation.start, "sink1"))
    run = assert_delivers(simulation, LONG_DATA)
    assert len(run.starts) == 2 and 0 < run.starts[1] < len(LONG_DATA)
    assert [disk.written for disk in simulation.disks.values()] == [len(LONG_DATA)] * 2


def test_a_restarted_sink_does_not_wait_for_the_timeout_of_one_that_is_cut_off():
    simulation = Simulation(small([], sinks=2))
    simulation.set_link("source", "sink2", loss=1.0)
    simulation.at(0.05, partial(simulation.start, "sink1"))
    run = simulation.transfer(DATA)
    assert run.verdicts["sink1"] is None and run.verdict_times["sink1"] < 7 and len(run.starts) > 1
    assert "no progress for 30 s" in run.verdicts["sink2"] and run.finished_at < 32


@both_models
def test_a_stream_fails_only_for_the_sink_that_restarted(model):
    simulation = Simulation(small([1], model, sinks=2))
    simulation.at(0.3, partial(simulation.start, "sink1"))
    simulation.send(LONG_DATA, seekable=False)
    verdicts = finish(simulation).verdicts
    assert "a stream cannot be sent again" in verdicts["sink1"] and verdicts["sink2"] is None


@both_models
def test_a_sink_whose_disk_stalls_does_not_hold_up_the_other(model, narrow_window):
    simulation = Simulation(small([1], model, sinks=2))
    simulation.disks["sink1"].stalled = True
    run = simulation.send(LONG_DATA)
    simulation.advance(10)
    assert run.verdicts == {"sink2": None} and not files(simulation, "sink1")
    simulation.disks["sink1"].stalled = False
    simulation.poll("sink1")
    assert finish(simulation).delivered and files(simulation, "sink1") == [LONG_DATA]


@both_models
@pytest.mark.parametrize("timeout", [0.8, 5])
def test_a_slow_reader_is_no_failure(model, timeout, narrow_window):
    simulation = Simulation(small([1], model), timeout=timeout)
    simulation.disks["sink"].stalled = True
    run = simulation.send(LONG_DATA)
    simulation.advance(4 * timeout)
    assert not run.verdicts and 0 < simulation.disks["sink"].written < len(LONG_DATA)
    simulation.disks["sink"].stalled = False
    simulation.poll("sink")
    assert finish(simulation).delivered


def test_a_sink_that_crashes_over_and_over_fails_within_the_timeout():
    simulation = Simulation(small([1]), timeout=8)
    simulation.kill("r1")
    for second in range(1, 60):
        simulation.at(second, partial(simulation.start, "sink"))
    run = simulation.transfer(DATA)
    assert "it has restarted" in run.verdicts["sink"] and run.finished_at < 9


def test_a_sink_that_restarts_before_the_start_does_not_wait_for_a_dead_one():
    simulation = Simulation(small([2], sinks=2), timeout=30)
    simulation.kill("sink2")
    simulation.at(0.3, partial(simulation.start, "sink1"))
    run = simulation.transfer(DATA)
    assert run.verdicts["sink1"] is None and run.verdict_times["sink1"] < 5


def test_the_copies_of_one_abort_cost_one_retry():
    simulation = Simulation(small([]))
    run = simulation.send(LONG_DATA)
    source, sink = simulation.machines["source"], simulation.machines["sink"]
    for attempt in 1, 2:
        simulation.advance(0.1)
        sink.user.abort(simulation.now, attempt, "damaged", True)
        copies = sink.poll(simulation.now)[1]
        for _, datagram in copies:
            source.handle_side(simulation.now, datagram, "sink")
        assert len(copies) > 1
        simulation.poll("source")
    assert finish(simulation).delivered and len(run.starts) == 3
