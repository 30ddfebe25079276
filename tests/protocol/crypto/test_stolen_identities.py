"""What a thief of an identity can and cannot do."""

from contextlib import suppress

import pytest

from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto import agreement as agreements
from rrnc_net.protocol.crypto.identity import statics
from rrnc_net.protocol.crypto.keys import End
from rrnc_net.protocol.crypto.sealing import Handshake, Session, parse_envelope
from rrnc_net.protocol.secure.guard import parse_message
from rrnc_net.protocol.wire import Kind, PeerError
from rrnc_net.protocol.wire.messages import Challenge, Offer
from tests.attacks.rig import DATA, assert_delivers, both_models, files, record, small


def envelopes(recording, sender, version):
    datagrams = [b.tobytes() for _, by, _, b, side in recording if side and by == sender]
    if version == 2:
        datagrams = [m[2] for m in map(parse_message, datagrams) if m[0] == Kind.SIDE]
    return list(map(parse_envelope, datagrams))


@pytest.mark.parametrize(("version", "exposed"), [(1, True), (2, False)])
def test_all_that_both_hosts_hold_afterwards_opens_no_recorded_transfer(version, exposed):
    simulation = Simulation(small([1], version=version))
    recording = record(simulation)
    assert_delivers(simulation)
    sink = simulation.machines["sink"].user
    hello, offer, *_ = envelopes(recording, "source", version)
    answer = envelopes(recording, "sink", version)[0]
    challenge = Handshake(sink._agreement.key, "sink", End.SOURCE, None).open(answer)
    assert isinstance(challenge, Challenge)  # so the loot is the right one

    secrets = [sink._agreement.key, sink._agreement.answer(hello.token, sink._seed)[1]]
    for name, other in ("source", "sink"), ("sink", "source"):
        if identity := simulation.hosts.identities.get(name):
            secrets.append(statics(identity, simulation.network.nodes[other]).secret)
    opened = []
    for secret in [*secrets, sink._transfer.session.secret]:
        with suppress(PeerError):
            opened.append(
                Session(secret, "sink", End.SINK, hello.token, challenge.nonce).open(offer)
            )
    assert all(isinstance(message, Offer) for message in opened)
    assert (len(opened) > 1) == exposed and opened  # the session's own secret does open it


def test_short_packets_of_a_session_do_not_yield_to_the_static_keys():
    simulation = Simulation(small([], Model.SHARED_SECRET, version=2))
    recording = record(simulation)
    assert_delivers(simulation)
    simulation.start("sink")
    thief, opened, refused = simulation.machines["sink"].user._channel, 0, 0
    for _, sender, _, batch, _ in recording:
        if sender == "source" and batch[0, 2] == Kind.SHORT_DOWN:
            try:
                opened += len(thief.receive_short(0, "source", wire.parse(batch, 2)))
            except PeerError as error:
                refused += error.args == ("stale-session",)
    assert opened == 2 and refused >= 6  # Hello and Offer; a Hash for each generation


@both_models
@pytest.mark.parametrize("posed", ["source", "sink"])
def test_a_relay_cannot_pose_as_an_end_even_over_that_ends_own_links(model, posed, monkeypatch):
    simulation = Simulation(small([1], model, version=2), timeout=2)
    honest, stolen = agreements.agreement, simulation.hosts.identities["r1"]
    monkeypatch.setattr(
        f"rrnc_net.protocol.{posed}.machine.agreement",
        lambda network, _, *rest: honest(network, stolen, *rest),
    )
    simulation.start("sink")
    assert "no answer" in simulation.transfer(DATA).verdicts["sink"]
    stats = simulation.machines["sink"].stats
    assert (stats.drops + stats.links["r1"].drops)["wrong-key"]
    assert not simulation.disks["sink"].partial


def test_a_relays_identity_gets_no_link_in_anothers_name():
    simulation = Simulation(small([2], Model.SHARED_SECRET, 2, nat=["source"]), timeout=2)
    simulation.hosts.identities["source"] = simulation.hosts.identities["r1"]
    recording = record(simulation)
    assert "no answer from r1" in simulation.transfer(DATA).verdicts["sink"]
    assert simulation.machines["r2"].stats.drops["unknown-identity"]
    assert not [entry for entry in recording if entry[2] == "source"]


def test_the_sinks_own_identity_does_not_let_a_thief_pose_as_the_source(monkeypatch):
    simulation = Simulation(small([], version=2), timeout=2)
    nodes, identities = simulation.network.nodes, simulation.hosts.identities
    forged = statics(identities["source"], nodes["sink"])  # of which only the secret is stolen
    forged.own = statics(identities["sink"], nodes["source"]).own
    impostor = agreements._Noise(forged, simulation.keys["sink"], 0)
    monkeypatch.setattr("rrnc_net.protocol.source.machine.agreement", lambda *_: impostor)
    run = simulation.send(DATA)
    stats = simulation.machines["source"].stats
    simulation.advance(5)
    assert run.verdicts["sink"] and not files(simulation)
    assert simulation.machines["sink"].user._hellos and stats.drops["wrong-key"]


@both_models
def test_a_key_that_is_given_must_match_too(model):
    simulation = Simulation(small([1], model, version=2), timeout=2)
    simulation.keys["sink"] = b""
    assert "same key" in simulation.transfer(DATA).verdicts["sink"]
    simulation.start("sink")
    assert_delivers(simulation)
