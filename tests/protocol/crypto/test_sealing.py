"""Each input of a key, and each field under a tag, makes a difference."""

from random import Random

import pytest
from cryptography.exceptions import InvalidTag

from rrnc_net.protocol.crypto.keys import End
from rrnc_net.protocol.crypto.sealing import Handshake, Session, parse_envelope
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.generations import Place, jumbo_bytes
from rrnc_net.protocol.wire import Group, Kind, PeerError
from rrnc_net.protocol.wire.messages import Hello, Ping
from tests.attacks.rig import small

KEY, TOKEN, NONCE, OTHER = bytes(32), b"t" * 16, b"n" * 16, b"x" * 16
OPENER = {"key": KEY, "sink": "sink", "end": End.SINK, "token": TOKEN, "sink_nonce": NONCE}


@pytest.mark.parametrize(
    "change",
    [
        {"key": b"k" * 32},
        {"sink": "another"},
        {"end": End.SOURCE},
        {"token": OTHER},
        {"sink_nonce": OTHER},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_message_opens_only_at_the_other_end_of_its_own_session(change):
    envelope = parse_envelope(Session(KEY, "sink", End.SOURCE, TOKEN, NONCE).seal(Ping(1)))
    assert Session(**OPENER).open(envelope) == Ping(1)
    with pytest.raises(PeerError):
        Session(**OPENER | change).open(envelope)


def test_a_hello_is_bound_to_its_token_its_sink_and_its_direction():
    def end(sink, which):
        return Handshake(KEY, sink, which, Random(0).randbytes)

    envelope = parse_envelope(end("sink", End.SOURCE).seal(TOKEN, Hello(1, b"")))
    assert end("sink", End.SINK).open(envelope) == Hello(1, b"")
    for opener, token in [
        (end("sink", End.SINK), OTHER),
        (end("another", End.SINK), TOKEN),
        (end("sink", End.SOURCE), TOKEN),
    ]:
        with pytest.raises(PeerError, match="wrong-key"):
            opener.open(envelope._replace(token=token))


@pytest.mark.parametrize(
    ("generation", "place"),
    [(6, Place(10, 3, False)), (5, Place(11, 3, False)), (5, Place(10, 3, True))],
)
def test_a_generation_decrypts_only_in_its_own_place(generation, place):
    keys = TransferKeys(small([]), KEY)
    message = keys.encrypt(5, Place(10, 3, False), b"abc")
    assert keys.decrypt(5, Place(10, 3, False), message) == b"abc"
    with pytest.raises(InvalidTag):
        keys.decrypt(generation, place, message)


@pytest.mark.parametrize("field", ["route", "size", "phase", "width", *range(14)])
def test_a_stages_tag_covers_its_whole_header(field):
    keys = TransferKeys(small([]), KEY)
    group = keys.name_stage(5, 1, Group(Kind.LONG, 0, 8, 3, b"", 480))
    assert keys.read_stage(group) == (5, 1)
    if isinstance(field, str):
        forged = group._replace(**{field: getattr(group, field) + 1})
    else:
        name = bytearray(group.name)
        name[field] ^= 1
        forged = group._replace(name=bytes(name))
    for _ in range(2):  # a refused group must not be cached as genuine
        with pytest.raises(PeerError):
            keys.read_stage(forged)


@pytest.mark.parametrize("damaged", [(0, 0), (5, 700), (-1, -17), (-1, -1)])
def test_a_jumbo_generation_opens_from_blocks_unless_a_byte_is_wrong(damaged):
    network = small([], version=2)
    keys, data = TransferKeys(network, bytes(32)), Random(0).randbytes(jumbo_bytes(network, 2))
    message = keys.encrypt(7, place := Place(0, len(data), False), data)
    assert keys.decrypt(7, place, message[:3], message[3:]) == data
    message[damaged] ^= 1
    with pytest.raises(InvalidTag):
        keys.decrypt(7, place, message[:3], message[3:])
