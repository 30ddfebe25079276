"""The vectors of version 2: against the code, and against the page's recipes in other code."""

import msgpack
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.cmac import CMAC
from noise.connection import Keypair, NoiseConnection

from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.agreement import agreement
from rrnc_net.protocol.crypto.identity import Identity, public_bytes
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.secure.node import SecureNode
from rrnc_net.protocol.steering.messages import Codec, SignedPlan
from tests.protocol.wire.test_vectors import KEY, NETWORK, derive, documented

SEEDS = {"source": b"\1" * 32, "sink": b"\2" * 32}
RANDOM = {"source": b"\7", "sink": b"\10"}
PATH = PathId("192.0.2.1", 7000)
PLAN = SignedPlan(b"\3" * 8, 1, False, [bytes.fromhex("000002d0")], [], b"", 1000, False)
VECTORS = documented(-1)


def entropy(name):
    return lambda size: RANDOM[name] * size


def produced():
    identities = {name: Identity(seed) for name, seed in SEEDS.items()}
    network = NETWORK.with_public_keys({n: public_bytes(i) for n, i in identities.items()})
    nodes = {}
    for name, identity in identities.items():
        links = Links(network, name, entropy(name), identity=identity)
        nodes[name] = SecureNode(0, None, links, lambda _: [PATH], lambda _: [])
    source, sink = (nodes[name].links for name in SEEDS)
    sink.peers["source"]._dialler.end()
    vectors = {"public": public_bytes(identities["source"]), "fingerprint": network.fingerprint}
    for name, sender, receiver in (
        ("knock", source, sink),
        ("cookie", sink, source),
        ("initiation", source, sink),
        ("response", sink, source),
        ("ping", source, sink),
    ):
        ((_, _, batch),) = sender.poll(0)
        vectors[name] = batch.tobytes()
        receiver.receive(0, PATH, batch)
    long = wire.blank_packets(wire.Group(wire.Kind.LONG, 0, 4, 20, b"\xdd" * 14, 20, 2), 4, 9, 1)
    long[:, -20:] = 0xEE
    vectors["long"] = source.peers["sink"].current.seal(long).tobytes()

    vectors["plan"] = Codec(network).encode(identities["source"], "source", PLAN)

    ends = agreement(network, identities["source"], "sink", KEY)
    attempt = ends.begin(entropy("source"))
    nonce, secret = agreement(network, identities["sink"], "source", KEY).answer(attempt.token, KEY)
    return vectors | {"lasting": ends.key, "token": attempt.token, "nonce": nonce, "secret": secret}


def static_key(name):
    return X25519PrivateKey.from_private_bytes(derive(SEEDS[name], "identity", "X25519"))


def static_secret():
    return static_key("sink").exchange(X25519PublicKey.from_public_bytes(VECTORS["public"][:32]))


def initiator(prologue, psk):
    connection = NoiseConnection.from_name(b"Noise_KKpsk2_25519_AESGCM_SHA256")
    connection.set_as_initiator()
    connection.set_keypair_from_private_bytes(
        Keypair.STATIC, static_key("source").private_bytes_raw()
    )
    connection.set_keypair_from_private_bytes(Keypair.EPHEMERAL, RANDOM["source"] * 32)
    connection.set_keypair_from_public_bytes(
        Keypair.REMOTE_STATIC, static_key("sink").public_key().public_bytes_raw()
    )
    connection.set_psks(psk)
    connection.set_prologue(prologue)
    connection.start_handshake()
    return connection


def assert_sealed(datagram, index, key, covered=None):
    cmac = CMAC(AES(key))
    cmac.update((datagram[:13] + bytes(8) + datagram[21:])[:covered])
    seal = msgpack.unpackb(datagram)[2]
    assert (seal[:4], seal[8:]) == (index, cmac.finalize()[:8])


def test_the_code_makes_the_documented_bytes():
    assert produced() == VECTORS


def test_a_plan_is_signed_as_the_page_says():
    body = msgpack.packb([0, 1, *PLAN])
    key = Ed25519PrivateKey.from_private_bytes(derive(SEEDS["source"], "identity", "Ed25519"))
    flow = bytes(2)
    signature = key.sign(b"rrnc 2 steering" + VECTORS["fingerprint"] + flow + body)
    assert VECTORS["plan"] == flow + signature + body


@pytest.mark.parametrize(
    ("name", "sender"),
    [("knock", "source"), ("cookie", "sink"), ("initiation", "source"), ("response", "sink")],
)
def test_a_handshake_is_tagged_as_the_page_says(name, sender):
    index, key = (derive(static_secret(), use, b"rrnc 2 link", sender) for use in ("index", "tag"))
    assert_sealed(VECTORS[name], index[:4], key)


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_a_links_keys_are_as_the_page_says():
    cookie, first = msgpack.unpackb(VECTORS["initiation"])[3:]
    connection = initiator(b"rrnc 2 link" + cookie, bytes(32))
    assert connection.write_message(RANDOM["source"] * 4) == first
    index = connection.read_message(msgpack.unpackb(VECTORS["response"])[4])
    key = connection.noise_protocol.cipher_state_encrypt.k
    assert_sealed(VECTORS["ping"], index, key)
    assert_sealed(VECTORS["long"], index, key, 64)


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_the_ends_secrets_are_as_the_page_says():
    assert VECTORS["lasting"] == derive(static_secret() + KEY, "ends")
    connection = initiator(b"rrnc 2 ends", KEY)
    assert connection.write_message() == VECTORS["token"]
    connection.read_message(VECTORS["nonce"])
    states = connection.noise_protocol
    assert states.cipher_state_encrypt.k + states.cipher_state_decrypt.k == VECTORS["secret"]
