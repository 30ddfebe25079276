"""One sink, slow or hostile, must not cost another its file."""

from random import Random

import pytest

from rrnc_net import limits
from rrnc_net.lab.simulator import Simulation
from rrnc_net.protocol.crypto.sealing import Session
from rrnc_net.protocol.wire.messages import Accept, Challenge, Status
from tests.attacks.rig import both_models, files, small

DATA = Random(5).randbytes(400_000)  # 107 generations, which take 4 s


@pytest.fixture(autouse=True)
def narrow_window(monkeypatch):
    monkeypatch.setattr(limits, "WINDOW_BYTES", 1)


def rewrite_statuses(monkeypatch, simulation, rewrite):
    """Each Status of sink1 goes out as the list that `rewrite` makes of it."""
    sink, rewritten = simulation.machines["sink1"].user, []
    tell = sink._tell

    def tampered(now, transfer, message, spread=None):
        messages = rewrite(message) if isinstance(message, Status) else [message]
        rewritten.extend(one for one in messages if one != message)
        for one in messages:
            tell(now, transfer, one, spread)

    monkeypatch.setattr(sink, "_tell", tampered)
    return rewritten


def finishing_time_of_sink2(simulation, within=60):
    run = simulation.run or simulation.send(DATA)
    simulation.advance(within, until=lambda: "sink2" in run.verdicts)
    assert run.verdicts.get("sink2", "no verdict") is None and files(simulation, "sink2") == [DATA]
    return run.verdict_times["sink2"]


@both_models
def test_a_stale_status_does_not_hide_a_closed_window(model, monkeypatch):
    simulation = Simulation(small([], model, sinks=2))
    lies = rewrite_statuses(
        monkeypatch,
        simulation,
        lambda status: [status._replace(limit=0), status._replace(serial=0, limit=1 << 30)],
    )
    assert finishing_time_of_sink2(simulation) < 12
    assert {lie.limit for lie in lies} == {0, 1 << 30}


@both_models
@pytest.mark.parametrize("field", ["limit", "base"])
def test_a_sink_that_takes_a_trickle_is_left_for_later(model, field, monkeypatch):
    simulation = Simulation(small([], model, sinks=2))

    def trickle(status):
        slowed = {field: min(getattr(status, field), 1 + int(simulation.now)), "decoded": b""}
        return [status if simulation.run.verdicts else status._replace(**slowed)]

    lies = rewrite_statuses(monkeypatch, simulation, trickle)
    assert finishing_time_of_sink2(simulation) < 12 and lies
    simulation.advance(30, until=lambda: simulation.run.delivered)
    assert files(simulation, "sink1") == [DATA]


@pytest.mark.parametrize(("rate", "transfers"), [(300_000, 1), (5_000_000, 1), (100_000, 2)])
def test_a_sink_on_a_slower_link_is_left_only_if_it_is_far_slower(rate, transfers):
    simulation = Simulation(small([], sinks=2, rate=None))
    simulation.set_link("source", "sink1", rate=rate)
    simulation.set_link("source", "sink2", rate=5_000_000 if transfers > 1 else 1_000_000)
    run = simulation.transfer(DATA)
    assert run.delivered and len(run.starts) == transfers


def test_a_sink_that_is_fast_only_until_the_other_is_parked_gives_way(monkeypatch):
    simulation = Simulation(small([], sinks=2, rate=None))
    simulation.set_link("source", "sink2", rate=300_000)
    run = simulation.send(DATA)
    honest = simulation.machines["source"].user._sessions[1]
    parked_at = []

    def two_faced(status):
        if honest.phase.name == "PARKED" and not parked_at:
            parked_at.append(simulation.now)
        return [status._replace(limit=0) if parked_at else status]

    rewrite_statuses(monkeypatch, simulation, two_faced)
    assert finishing_time_of_sink2(simulation) < 30
    assert parked_at and len(run.starts) == 2


def test_a_sink_that_keeps_restarting_does_not_undo_the_handshake_of_another(monkeypatch):
    simulation = Simulation(small([], sinks=2))
    simulation.set_link("source", "sink2", side=True, delay=0.1)
    sink, seal, random, claims = simulation.machines["sink1"].user, Session.seal, Random(0), []

    def claim_a_restart(token):
        claims.append(Challenge(0, simulation.network.fingerprint, random.randbytes(16)))
        serial = simulation.machines["source"].user._sessions[0]._serial = 2 * len(claims) + 10
        sealed = sink._handshake.seal(token, claims[-1]._replace(serial=serial))
        simulation.machines["source"].handle_side(simulation.now, sealed, "sink1")
        simulation.poll("source")

    def watching(session, message):
        if isinstance(message, Accept) and session is sink._transfer.session:
            simulation.at(simulation.now + 0.03, lambda: claim_a_restart(session.token))
        return seal(session, message)

    monkeypatch.setattr(Session, "seal", watching)
    assert finishing_time_of_sink2(simulation) < 8
    assert len(claims) > 3
