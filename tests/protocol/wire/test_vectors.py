"""The vectors of docs/protocol.md: against the code, and against the page's own recipes."""

import re
from pathlib import Path

import msgpack
import numpy as np
import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rrnc_net.coding.hashing import hash_rows
from rrnc_net.coding.mixing import Encoder
from rrnc_net.network.header import HEADERS
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import layered
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.keys import End
from rrnc_net.protocol.crypto.sealing import Handshake, Session
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.endpoint.channel import Channel, Spread
from rrnc_net.protocol.generations import Place
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.wire.messages import Hello, Need, Offer, Status

PAGE = Path(__file__).parents[3] / "docs" / "protocol.md"

KEY, TRANSFER_KEY = bytes(range(32)), bytes(range(32, 64))
TOKEN, SINK_NONCE = b"\xaa" * 16, b"\xbb" * 16
NETWORK = layered([], model=Model.SHARED_SECRET, generation_size=4)
PLAINTEXT = b"hello, relays"


def entropy(size):
    return b"\x07" * size


def documented(which=1):
    block = PAGE.read_text().split("```vectors\n")[which].split("```")[0]
    entries = re.findall(r"^([a-z]+)((?: +[0-9a-f]+\n)+)", block, re.MULTILINE)
    return {name: bytes.fromhex(digits) for name, digits in entries}


def produced():
    keys = TransferKeys(NETWORK, TRANSFER_KEY)
    message = keys.encrypt(5, Place(1000, len(PLAINTEXT), True), PLAINTEXT)
    group = keys.name_stage(5, 1, wire.Group(wire.Kind.LONG, 0, 4, 20, b"", 20))
    long = wire.blank_packets(group, 4, 9, 1)
    Encoder(message, entropy).emit(long[:, HEADERS[1].size :])

    links, batches = Links(NETWORK, "source", entropy), []
    channel = Channel(FlowLinks(links), {"sink": KEY}, End.SOURCE)
    channel.send(0.0, "sink", None, b"any envelope", Spread.ONE_PATH)
    links.transmit(0.0, batches)

    source, sink = (Session(KEY, "sink", end, TOKEN, SINK_NONCE) for end in End)
    hello = Hello(1, NETWORK.fingerprint)
    return {
        "fingerprint": NETWORK.fingerprint,
        "hello": Handshake(KEY, "sink", End.SOURCE, entropy).seal(TOKEN, hello),
        "offer": source.seal(Offer(b"\xcc" * 32, 1013, TRANSFER_KEY)),
        "status": sink.seal(Status(1, 3, b"\x02", 512, 6, 1, False, [Need(5, 0, 2, 1, 1)])),
        "generation": message.tobytes(),
        "hash": hash_rows(message, np.arange(1, 17, dtype=np.uint8)[None]).tobytes(),
        "long": long.tobytes(),
        "short": batches[0][1][0].tobytes(),
        "report": wire.encode_report(wire.Report(NETWORK.fingerprint, 9, 8, 0b110, 0.002, 65536)),
        "probe": wire.encode_probe(10),
    }


def derive(key, *context):
    return HKDF(SHA256(), 32, None, msgpack.packb(["rrnc", 1, *context])).derive(key)


def test_the_code_makes_the_documented_bytes():
    assert documented() == produced()


@pytest.mark.parametrize(
    ("name", "context", "message"),
    [
        ("hello", ("handshake", "sink", "source"), [0, 1, NETWORK.fingerprint]),
        (
            "offer",
            ("session", "sink", TOKEN, SINK_NONCE, "source"),
            [2, b"\xcc" * 32, 1013, TRANSFER_KEY],
        ),
        (
            "status",
            ("session", "sink", TOKEN, SINK_NONCE, "sink"),
            [6, 1, 3, b"\x02", 512, 6, 1, False, [[5, 0, 2, 1, 1]]],
        ),
    ],
)
def test_envelopes_open_as_the_page_says(name, context, message):
    _, _, token, nonce, ciphertext = msgpack.unpackb(documented()[name])
    assert (
        msgpack.unpackb(AESGCM(derive(KEY, *context)).decrypt(nonce, ciphertext, token)) == message
    )


def test_a_generation_opens_as_the_page_says():
    place = (1000).to_bytes(8) + len(PLAINTEXT).to_bytes(4) + b"\x01"
    sealed = documented()["generation"][: len(PLAINTEXT) + 16]
    cipher = AESGCM(derive(TRANSFER_KEY, "generations"))
    assert cipher.decrypt((5).to_bytes(12), sealed, place) == PLAINTEXT


@pytest.mark.parametrize(
    ("vector", "key"),
    [("long", derive(TRANSFER_KEY, "stages")), ("short", derive(KEY, "short", "sink", "source"))],
)
def test_groups_are_tagged_as_the_page_says(vector, key):
    _, kind, _, _, route, size, phase, name, row = msgpack.unpackb(documented()[vector])
    fields = bytes([kind, route]) + b"".join(n.to_bytes(2) for n in (size, phase, len(row)))
    assert blake3(fields + name[:10], key=key).digest(4) == name[10:]
