"""Our Noise handshake against an independent implementation."""

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from noise.connection import Keypair, NoiseConnection

from rrnc_net.protocol.crypto import noise
from rrnc_net.protocol.wire import PeerError

OURS, THEIRS, EPHEMERAL, PSK = (bytes([n]) * 32 for n in range(1, 5))


def public(private):
    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


def statics(own=OURS, other=THEIRS):
    return noise.Statics(X25519PrivateKey.from_private_bytes(own), public(other))


def reference(initiates):
    connection = NoiseConnection.from_name(noise.PROTOCOL)
    connection.set_as_initiator() if initiates else connection.set_as_responder()
    connection.set_keypair_from_private_bytes(Keypair.STATIC, THEIRS)
    connection.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, public(OURS))
    connection.set_psks(PSK)
    connection.set_prologue(b"prologue")
    connection.start_handshake()
    return connection


def sending_and_receiving(connection):
    protocol = connection.noise_protocol
    return protocol.cipher_state_encrypt.k, protocol.cipher_state_decrypt.k


def test_as_initiator():
    ours, theirs = noise.Initiator(statics(), b"prologue", EPHEMERAL, b"first"), reference(False)
    assert theirs.read_message(ours.message) == b"first"
    keys, payload = ours.finish(bytes(theirs.write_message(b"second")), PSK)
    assert payload == b"second"
    assert sending_and_receiving(theirs) == (keys.responder, keys.initiator)


def test_as_responder():
    theirs = reference(True)
    initiation = bytes(theirs.write_message(b"first"))
    keys, payload, response = noise.respond(
        statics(), b"prologue", initiation, EPHEMERAL, b"second", PSK
    )
    assert (payload, theirs.read_message(response)) == (b"first", b"second")
    assert sending_and_receiving(theirs) == (keys.initiator, keys.responder)


def test_a_bad_response_leaves_the_handshake_usable():
    ours, theirs = noise.Initiator(statics(), b"prologue", EPHEMERAL), reference(False)
    theirs.read_message(ours.message)
    response = bytes(theirs.write_message())
    for bad in b"", bytes(48), response[:-1], response[:-1] + bytes([response[-1] ^ 1]):
        with pytest.raises(PeerError):
            ours.finish(bad, PSK)
    with pytest.raises(PeerError, match="wrong-key"):
        ours.finish(response, noise.NO_PSK)
    assert ours.finish(response, PSK)[0] == sending_and_receiving(theirs)[::-1]


@pytest.mark.parametrize(("own", "prologue"), [(EPHEMERAL, b"prologue"), (THEIRS, b"another")])
def test_another_key_or_purpose_is_refused(own, prologue):
    initiation = noise.Initiator(statics(own, OURS), prologue, EPHEMERAL).message
    with pytest.raises(PeerError, match="wrong-key"):
        noise.respond(statics(), b"prologue", initiation, PSK)
