import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rrnc_net import limits
from rrnc_net.daemon.files import (
    BytesPayload,
    DamagedPartialError,
    FolderStore,
    PathPayload,
    StreamFramer,
)
from tests.daemon.files.helpers import STATE, make_tree, noise, send, send_start, snapshot

# For each line of input, receives a tree in a child that is killed at the given change to the disk.
DOOMED_SINK = """
import os, sys
from rrnc_net import limits
from rrnc_net.daemon.files import FolderStore, PathPayload
from tests.daemon.files.helpers import kill_at, send

limits.UNSYNCED_FILES = 2
os.fsync = lambda fd: None  # a kill loses nothing that is in the cache
for line in sys.stdin:
    calls = int(line)
    if not os.fork():
        kill_at(calls, "pwrite fsync mkdir utime unlink rmdir ftruncate")
        send(PathPayload([sys.argv[1]]), FolderStore(f"{sys.argv[2]}{calls}"), 150)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNSYNCED_FILES", 2)
    monkeypatch.setattr(os, "fsync", lambda fd: None)  # hundreds of transfers, and no power cut
    files = {"a": noise(100, 1), "b/c": noise(200, 2), "b/d": b"", "e": noise(100, 3)}
    return make_tree(tmp_path / "in" / "t", files)


def test_a_break_anywhere_loses_at_most_a_header_or_a_digest(tmp_path, tree):
    payload = PathPayload([tree])
    for cut in [*range(0, payload.size, 7), payload.size]:
        out = tmp_path / f"out{cut}"
        first = FolderStore(out)
        send_start(payload, first, cut)
        first.close()
        assert 0 <= cut - send(PathPayload([tree]), FolderStore(out)) < 64
        assert snapshot(out) == snapshot(tree.parent)


def test_a_sink_killed_at_any_step_resumes(tmp_path, tree):
    expected, offsets = snapshot(tree.parent), []
    with subprocess.Popen(
        [sys.executable, "-c", DOOMED_SINK, tree, tmp_path / "out"],
        cwd=Path(__file__).parents[3],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as sinks:
        for step in itertools.count():
            print(step, file=sinks.stdin, flush=True)
            if (status := int(sinks.stdout.readline())) == 0:
                break
            assert status == -signal.SIGKILL
            out = tmp_path / f"out{step}"
            for name, found in snapshot(out).items():
                assert name.startswith(STATE) or found[0] == expected[name][0]
            offsets.append(send(PathPayload([tree]), FolderStore(out)))
            assert snapshot(out) == expected
    size = PathPayload([tree]).size
    until_release = offsets[: offsets.index(size) + 1]
    assert until_release == sorted(until_release)
    assert len(set(offsets)) > 8


def test_a_stream_that_was_committed_resumes_at_its_end(store, out):
    framer = StreamFramer("s")
    stream = framer.frame(b"abc") + framer.finish()
    store.open(framer.content_id, None)
    store.write(stream)
    store.commit()
    store.close()
    again = FolderStore(out)
    assert again.open(framer.content_id, None) == len(stream)
    again.commit()
    again.release()
    assert (os.listdir(out), again.take_deliveries()) == (["s"], [])


@pytest.mark.parametrize("altered", [False, True])
def test_an_earlier_file_that_is_gone_or_altered_is_needed_again(tree, out, altered):
    payload, store = PathPayload([tree]), FolderStore(out, overwrite=True)
    send_start(payload, store, payload.size)
    store.commit()
    (out / "t/b/c").unlink()
    if altered:
        (out / "t/b/c").write_bytes(noise(200, 9))
    assert send(payload, store) == PathPayload([tree / "a"]).size + len("t/")
    assert snapshot(out) == snapshot(tree.parent)


def test_a_changed_file_starts_afresh(tree, store, out):
    send_start(PathPayload([tree / "a"]), store, 80)
    (tree / "a").write_bytes(noise(100, 9))
    os.utime(tree / "a", (1, 1))
    assert send(PathPayload([tree / "a"]), store) == 0
    assert (out / "a").read_bytes() == noise(100, 9)


def test_a_damaged_partial_file_is_discarded(store, out):
    payload = BytesPayload(noise(1000), "a")
    send_start(payload, store, 500)
    store.suspend()
    with next(out.glob(f"{STATE}/*/0")).open("r+b") as partial:
        partial.write(b"rot")
    with pytest.raises(DamagedPartialError):
        send(payload, store)
    assert os.listdir(out) == []
    assert send(payload, store) == 0
    assert (out / "a").read_bytes() == noise(1000)


@pytest.mark.parametrize("position", [4, 5, 8, 20, 100, 130, 250])
def test_a_damaged_journal_costs_only_progress(tree, store, out, position):
    payload = PathPayload([tree])
    send_start(payload, store, payload.size)
    store.suspend()
    journal = next(out.glob(f"{STATE}/*/journal"))
    data = bytearray(journal.read_bytes())
    data[position] ^= 0x40
    journal.write_bytes(data)
    assert send(payload, store) < payload.size
    assert snapshot(out) == snapshot(tree.parent)


def test_old_partial_transfers_are_capped_but_running_ones_stay(store, out, monkeypatch):
    monkeypatch.setattr(limits, "PARTIAL_TRANSFERS", 3)
    payloads = [BytesPayload(noise(100, n), str(n)) for n in range(7)]
    running = FolderStore(out)
    for n, payload in enumerate(payloads):
        send_start(payload, store if n else running, 50)
        os.utime(out / STATE / f"{payload.content_id.hex()}.0", (n, n))
    kept = {f"{payloads[n].content_id.hex()}.0" for n in (0, 4, 5, 6)}
    assert set(os.listdir(out / STATE)) == kept
    running.close()


def test_what_a_killed_stream_left_is_removed(store, out):
    make_tree(out / STATE / f"{'0' * 64}.0.stream", {"journal": b"", "0": b"abc"})
    send(BytesPayload(b"1", "a"), store)
    assert os.listdir(out) == ["a"]
