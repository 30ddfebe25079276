"""What must be new each time, is. No transfer fails without this, so only these tests can tell."""

from functools import partial
from random import Random

import pytest

from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.sealing import _Ciphers
from rrnc_net.protocol.wire.messages import Challenge, Hash, Offer
from tests.attacks.rig import DATA, assert_delivers, attacked, record, small


@pytest.fixture
def sealed(monkeypatch):
    """A list that grows by (cipher, token, nonce, message) for all that is sealed."""
    log, seal = [], _Ciphers.seal

    def logging(ciphers, kind, token, nonce, message):
        fingerprint = ciphers._sending.encrypt(bytes(12), b"", None)
        log.append((fingerprint, token, nonce, message))
        return seal(ciphers, kind, token, nonce, message)

    monkeypatch.setattr(_Ciphers, "seal", logging)
    return log


def messages_of(sealed, kind):
    return {(token, message) for _, token, _, message in sealed if isinstance(message, kind)}


def three_transfers():
    """Two in one run, since a sink restarts, and one more from the same process."""
    simulation = Simulation(small([1]))
    simulation.at(0.1, partial(simulation.start, "sink"))
    source = simulation.send(DATA).source
    simulation.advance(30, until=lambda: len(simulation.run.starts) == 2)
    source.send(simulation.now, source._content)
    simulation.advance(30, until=lambda: len(simulation.run.starts) == 3)
    assert len(simulation.run.starts) == 3


def test_each_transfer_has_its_own_key_token_and_sink_nonce(sealed):
    three_transfers()
    offers = messages_of(sealed, Offer)
    assert len({offer.transfer_key for _, offer in offers}) == len({t for t, _ in offers}) == 3
    assert len({challenge.nonce for _, challenge in messages_of(sealed, Challenge)}) >= 3


def test_no_key_seals_twice_under_one_nonce(sealed):
    three_transfers()
    assert len({(cipher, nonce) for cipher, _, nonce, _ in sealed}) == len(sealed) > 20


def test_hash_points_differ_between_generations_sinks_and_runs(sealed):
    for seed in range(2):
        assert_delivers(attacked(small([2, 1], sinks=2), {"r1": "pollute"}, seed=seed))
    hashes = messages_of(sealed, Hash)
    places = {(token, one.generation, one.point_index) for token, one in hashes}
    assert len({one.point for _, one in hashes}) == len(places) >= 2 * 2 * 6


def test_each_short_packet_has_its_own_nonce():
    simulation = Simulation(small([], Model.SHARED_SECRET))
    recording = record(simulation)
    assert_delivers(simulation, Random(1).randbytes(100_000))
    runs = [wire.parse(run) for *_, batch, _ in recording for run in wire.split(batch)]
    groups = {one.group for one in runs if isinstance(one, wire.Packets) and one.group.kind}
    assert len({group.name[1:10] for group in groups}) == len(groups) > 20


def test_a_sinks_nonce_changes_with_each_restart_and_each_offer_taken():
    simulation, nonces = Simulation(small([])), set()
    for _ in range(2):
        simulation.start("sink")
        nonces.add(simulation.machines["sink"].user._answer(bytes(16))[0])
        assert_delivers(simulation, b"x")
        nonces.add(simulation.machines["sink"].user._answer(bytes(16))[0])
    assert len(nonces) == 4


def test_an_old_challenge_does_not_pass_for_a_restart():
    simulation = Simulation(small([]))
    recording = record(simulation)
    run = simulation.send(DATA)
    simulation.advance(1, until=lambda: bool(run.starts))
    source = simulation.machines["source"]
    challenge = next(batch for _, sender, _, batch, side in recording if side and sender == "sink")
    source.handle_side(simulation.now, challenge.tobytes(), "sink")
    assert source.stats.drops == {"replayed": 1}
