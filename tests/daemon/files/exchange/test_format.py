"""The bytes of stream version 2, and what either end does with bytes that the other made up."""

import os
import stat
import zlib
from contextlib import suppress

import msgpack
import pytest
from blake3 import blake3
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rrnc_net.daemon.files import Delivery, FolderStore
from rrnc_net.daemon.files.exchange import records
from rrnc_net.daemon.files.exchange.records import FACTS, Begin, Digest, End, File, Hole, Listing
from rrnc_net.errors import TransferError
from tests.daemon.files.helpers import MTIME_NS, STATE, Talk, file_set, make_tree, snapshot

ABC = blake3(b"abc").digest()
BEGIN = Begin(True, False)


def stream(*parts):
    return b"".join(
        records.content_head(len(part)) + part if type(part) is bytes else records.pack(part)
        for part in parts
    )


def row(name, mode=stat.S_IFREG | 0o644, proof=b"", lookalikes=()):
    prefix, slash, base = name.rpartition(b"/")
    return Listing(prefix + slash, base, FACTS.pack(mode, 3, 0), [proof], list(lookalikes))


def file(name, size=3, offset=0):
    return File(0, [0], name, 0o644, size, 0, offset, size)


def frame(*fields):
    return msgpack.packb(zlib.compress(msgpack.packb(fields)))


def receive(store, data):
    receiver = store.converse(b"id", 0)
    store.write(data)
    store.commit()
    return receiver


def test_a_frozen_sample(tmp_path, store):
    path = make_tree(tmp_path, {"a": b"abc"}) / "a"
    path.chmod(0o640)
    os.utime(path, ns=(MTIME_NS, MTIME_NS))
    talk = Talk(file_set(path), store)
    store.write(asking := b"".join(talk.sender.read(1000)))
    answers = talk.receivers["0"].answers.take()
    assert zlib.decompress(msgpack.unpackb(answers)).hex() == "94c40101909000"
    talk.files.receive("0", answers)
    sample = asking + talk.finish().stream
    assert sample == bytes.fromhex(
        "01 00000003 92c2c2"
        "02 00000020 95 c400 c40161 c414 000081a0 0000000000000003 17979cfe3d85cd15 91c400 90"
        "07 00000004 93 00 67 00"
        "03 00000016 98 00 9100 c40161 cd81a0 03 cf17979cfe3d85cd15 00 03"
        f"00 00000003 616263 05 00000023 91 c420 {ABC.hex()}"
        "07 00000004 93 67 67 00  0a 00000001 90"
    )


def test_a_stream_may_be_cut_anywhere(tree, tmp_path):
    whole = bytes(Talk(file_set(tree), FolderStore(tmp_path / "first")).finish().stream)
    store = FolderStore(tmp_path / "second")
    store.converse(b"id", 0)
    for start in range(0, len(whole), 3):
        store.write(whole[start : start + 3])
    store.commit()
    assert snapshot(tmp_path / "second") == snapshot(tree.parent)


@pytest.mark.parametrize(
    "parts",
    [
        [End()],
        [BEGIN],
        [BEGIN, BEGIN, End()],
        [BEGIN, End(), End()],
        [BEGIN, b"abc", End()],
        [Begin(False, True), file(b"a"), b"abc", Digest(ABC), End()],
        [BEGIN, file(b"a"), b"abd", Digest(ABC), End()],
        [BEGIN, file(b"a"), b"abcd", Digest(blake3(b"abcd").digest()), End()],
        [BEGIN, file(b"a", 4), b"abc", Digest(ABC), End()],
        [BEGIN, file(b"a"), b"abc", End()],
        [BEGIN, file(b"a"), b"ab", Hole(-1), b"bc", Digest(ABC), End()],
        [BEGIN, file(b"a", -1), End()],
        [BEGIN, file(b"a", 2**62)._replace(stored=0), Hole(2**62), End()],
        [BEGIN, file(b"a", offset=3), Digest(blake3().digest()), End()],
        [BEGIN, row(b"a", stat.S_IFIFO), End()],
        [BEGIN, row(b"a", stat.S_IFLNK, b"\0"), End()],
        [BEGIN, row(b"a")._replace(proofs=[7]), End()],
        [BEGIN, row(b"a")._replace(bases=b"a/b"), End()],
        [BEGIN, row(b"a", lookalikes=[[]]), End()],
        [BEGIN, row(b"a", lookalikes=[[b"", b"../x", b"a"]]), End()],
        *(
            [BEGIN, *parts, End()]
            for name in (b"../a", b"/a", b"..", b"a\0", b".RRNC-partial/a", b"a" * 5000)
            for parts in (
                [row(name, stat.S_IFDIR)],
                [file(name), b"abc", Digest(ABC)],
                [records.FolderEnd(0, [0], name, 0o777, 0)],
            )
        ),
    ],
)
def test_a_malformed_stream_leaves_nothing(store, out, parts):
    with pytest.raises(TransferError):
        receive(store, stream(*parts))
    assert set(os.listdir(out)) <= {STATE} and "a" not in os.listdir(out.parent)


def test_nothing_is_written_through_a_link_that_the_stream_has_just_made(out, tmp_path):
    outside = make_tree(tmp_path, {"outside": None}) / "outside"
    before = outside.stat()
    attempts = (
        *(row(b"x/inner", stat.S_IFDIR), row(b"x/link", stat.S_IFLNK, b"y")),
        *(file(b"x/a"), b"abc", Digest(ABC), records.FolderEnd(0, [0], b"x", 0, 0)),
    )
    link = row(b"x", stat.S_IFLNK, bytes(outside))
    receiver = receive(FolderStore(out, overwrite=True), stream(BEGIN, link, *attempts, End()))
    assert os.readlink(out / "x") == str(outside) and len(receiver.refusals) == 4
    assert os.listdir(outside) == [] and outside.stat()[:7] == before[:7]


def test_a_second_copy_that_breaks_off_never_takes_the_place_of_the_first(store, out):
    store.converse(b"id", 0)
    store.write(stream(BEGIN, file(b"a"), b"abc", Digest(ABC), file(b"a"), b"x"))
    store.suspend()
    assert (out / "a").read_bytes() == b"abc"


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)
@given(changes=st.dictionaries(st.integers(0, 170), st.integers(0, 255), min_size=1, max_size=3))
def test_a_mutated_stream_fails_cleanly_and_yields_no_wrong_byte(store, out, monkeypatch, changes):
    monkeypatch.setattr(os, "fsync", lambda fd: None)
    parts = BEGIN, row(b"d", stat.S_IFDIR), row(b"d/a"), file(b"d/a"), b"abc", Digest(ABC), End()
    mutated = bytearray(stream(*parts))
    for place, value in changes.items():
        mutated[place % len(mutated)] = value
    with suppress(TransferError):
        receive(store, bytes(mutated))
    assert {one.path.read_bytes() for one in store.take_deliveries() if type(one) is Delivery} <= {
        b"abc"
    }


@pytest.mark.parametrize(
    "answers",
    [
        b"\xc1",
        msgpack.packb("text"),
        msgpack.packb(b"not zlib"),
        frame(bytes(5 << 20), [], [], 0),
        b"\xc6\x7f\xff\xff\xff" + bytes(5 << 20),
        frame(b"", [], []),
        frame(bytes(8), [], [], 0),
        frame(b"\x04", [], [], 0),
        frame(b"\x03", [], [], 0),
        frame(b"\x03\x00", [], [[1, "of another row"]], 0),
        frame(b"\x01", [[1, 5]], [], 0),
        frame(b"\x01", [[0, -5]], [], 0),
        frame(b"\x01", [7], [], 0),
        frame(b"\x01", [], [[0, "x" * 1001]], 0),
        frame(b"\x01", [], [[0, "once"]], 0) + frame(b"", [], [[0, "twice"]], 0),
    ],
    ids=range(15),
)
def test_answers_to_what_was_not_asked_are_refused(tree, store, answers):
    talk = Talk(file_set(tree), store)
    talk.sender.read(1 << 20)
    assert talk.sender.ledger.asked == 7
    with pytest.raises(TransferError, match="malformed answers"):
        talk.files.receive("0", answers)


def test_a_sink_cannot_keep_the_source_showing_digests_nor_write_to_its_terminal(tree, store):
    talk, answered = Talk(file_set(tree), store), 0
    while talk.sender.read(1 << 20) and not talk.sender.ended:
        count, answered = talk.sender.ledger.asked - answered, talk.sender.ledger.asked
        talk.files.receive("0", frame(b"\x02" * count, [], [], 0))
    assert talk.sender.ended and answered == 7 + 4
    talk.files.receive("0", frame(b"", [], [[7, "\x1b[2J"]], 0))
    assert talk.files.confirm("0") == r"the sink says: \x1b[2J"


def test_a_confirmation_before_the_end_counts_for_nothing(tree, store):
    talk = Talk(file_set(tree), store).until(100)
    with pytest.raises(TransferError, match="had not ended"):
        talk.files.confirm("0")
