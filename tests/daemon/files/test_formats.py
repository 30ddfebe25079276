"""Frozen samples of version 1 of each format. A change that breaks one needs a new version."""

import os
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rrnc_net.daemon.files import PathPayload, StreamFramer
from rrnc_net.daemon.files.listing import Stamp
from rrnc_net.daemon.files.stream_format import Parser
from rrnc_net.daemon.files.watch_state import WatchState
from rrnc_net.errors import TransferError
from tests.daemon.files.helpers import MTIME_NS, STATE, make_tree, read_all, send_raw

ABC_DIGEST = "6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85"
TREE = bytes.fromhex(
    f"01 01 06 0003 0000000000000003 17979cfe3d85cd15 742f61 616263 {ABC_DIGEST}"
    f"01 01 04 0003 0000000000000003 17979cfe3d85cd15 742f62 616263 {ABC_DIGEST}"
    "01 02 05 0001 0000000000000000 17979cfe3d85cd15 74"
)
STREAM = bytes.fromhex(
    "01 03 01 0001 0000000000000000 0000000000000000 73"
    f"00000002 6162 00000001 63 00000000 {ABC_DIGEST}"
)
# TREE, broken off one byte into t/b
JOURNAL = bytes.fromhex(
    "52524e4a 01"
    f"0061 e8a8e9d5 02 0000000000000000 000000000000003b 0000000000000003 {ABC_DIGEST}"
    "0000000000000000 0000000000000000 01 01 06 0003 0000000000000003 17979cfe3d85cd15 742f61"
    f"0061 862aecaa 01 000000000000003b 0000000000000000 0000000000000000 {'00' * 32}"
    "0000000000000000 0000000000000000 01 01 04 0003 0000000000000003 17979cfe3d85cd15 742f62"
)
WATCH_STATE = b"\x93\xaarrnc-watch\x01\x91\x95\xc4\x03t/a\xa13\xa210\xa220\xa17"


def test_the_stream_of_a_tree(tmp_path):
    tree = make_tree(tmp_path / "t", {"a": b"abc", "b": b"abc"})
    (tree / "a").chmod(0o755)
    for path in (tree / "a", tree / "b", tree):
        os.utime(path, ns=(MTIME_NS, MTIME_NS))
    assert read_all(PathPayload([tree])) == TREE


def test_the_stream_of_chunks():
    framer = StreamFramer("s")
    assert framer.frame(b"ab") + framer.frame(b"c") + framer.finish() == STREAM


def test_the_journal_is_written(store, out):
    store.open(bytes(32), len(TREE))
    store.write(TREE[:84])
    assert (out / STATE / f"{'0' * 64}.0" / "journal").read_bytes() == JOURNAL


def test_the_journal_is_read(store, out):
    make_tree(out / STATE / f"{'0' * 64}.0", {"journal": JOURNAL, "0": b"abc", "59": b"a"})
    assert store.open(bytes(32), len(TREE)) == 84
    store.write(TREE[84:])
    store.commit()
    assert (out / "t/a").read_bytes() == (out / "t/b").read_bytes() == b"abc"


def test_the_watch_state(tmp_path):
    path = make_tree(tmp_path, {"state": WATCH_STATE}) / "state"
    state = WatchState(os.fsencode(path))
    assert state.delivered == {b"t/a": Stamp(3, 10, 20, 7)}
    state.save()
    state.close()
    assert path.read_bytes() == WATCH_STATE


@pytest.mark.parametrize(
    ("stream", "size", "message"),
    [
        (b"\x02" + TREE[1:], None, "stream format 2"),
        (b"\x01\x01\x00\xff\xff" + bytes(16), None, "malformed"),
        (TREE + b"x", None, "after the last entry"),
        (TREE, len(TREE) - 1, "more bytes than it announced"),
        (TREE, len(TREE) + 1, "cut short"),
        (TREE[:59], None, "cut short"),
    ],
    ids=range(6),
)
def test_malformed_streams(store, stream, size, message):
    with pytest.raises(TransferError, match=message):
        send_raw(store, stream, size)


@st.composite
def mutants(draw):
    stream = bytearray(draw(st.sampled_from([TREE, STREAM])))
    for _ in range(draw(st.integers(1, 3))):
        start, patch = draw(st.integers(0, len(stream))), draw(st.binary(max_size=8))
        stream[start : start + draw(st.sampled_from([len(patch), 0, 1]))] = patch
    return bytes(stream)


def outcome(stream, step):
    parser, events = Parser(None), []
    try:
        for start in range(0, len(stream), step):
            for event in parser.feed(stream[start : start + step]):
                events += list(event) if isinstance(event, memoryview) else [event]
        parser.finish()
    except TransferError as error:
        events.append(str(error))
    return events


@settings(max_examples=300, deadline=None, suppress_health_check=list(HealthCheck))
@given(mutants() | st.binary(), st.integers(1, 40))
def test_any_bytes_parse_alike_however_they_are_cut(stream, step):
    assert outcome(stream, step) == outcome(stream, len(stream) + 1)


@settings(max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(stream=mutants())
def test_any_bytes_leave_only_verified_files_inside_out(tmp_path, store, out, stream):
    with suppress(TransferError):
        send_raw(store, stream)
    assert os.listdir(tmp_path) == ["out"]
    assert {path.read_bytes() for path in out.rglob("*") if path.is_file()} <= {b"abc"}
