"""Each file resumes by itself, and partial copies never stand in the way."""

import os
import random
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rrnc_net import limits
from rrnc_net.daemon.files import BytesPayload, DamagedPartialError, FolderStore, PathPayload
from tests.daemon.files.helpers import (
    STATE,
    Talk,
    file_set,
    make_tree,
    noise,
    send,
    send_start,
    snapshot,
    sync,
)

BIG = noise(4_500_000)

# Each line of input starts a run, in a child that is killed at that call into the system.
DOOMED_RUN = """
import os, sys
from rrnc_net import limits
from rrnc_net.daemon.files import FolderStore
from rrnc_net.daemon.files.exchange import reading
from tests.daemon.files.helpers import kill_at, sync

limits.UNSYNCED_FILES, reading._BLOCK_BYTES = 2, 2000
os.fsync = lambda fd: None  # a kill loses nothing that is in the cache
for line in sys.stdin:
    calls, out = int(line.split()[0]), line.split()[1]
    if not os.fork():
        kill_at(calls, "pread pwrite mkdir utime unlink rmdir rename fchmod symlink")
        sync(sys.argv[1], FolderStore(out, overwrite=True), archive=True)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def abandon(path, out, stream_bytes):
    store = FolderStore(out)
    Talk(file_set(path), store).until(stream_bytes)
    store.suspend()
    return list(out.glob(f"{STATE}/*/*-*"))


def test_after_kills_and_changes_at_random_one_more_run_makes_the_trees_equal(
    tree, tmp_path, monkeypatch
):
    monkeypatch.setattr(os, "fsync", lambda fd: None)
    (tree / "link").symlink_to("a")
    (tree / "b").chmod(0o750)
    rng, kills, versions = random.Random(0), 0, {noise(3000, 1), noise(100, 3)}
    with subprocess.Popen(
        [sys.executable, "-c", DOOMED_RUN, tree],
        cwd=Path(__file__).parents[4],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as runner:
        for number in range(30):
            out = tmp_path / f"out{number}"
            for _ in range(rng.randint(1, 3)):
                print(rng.randrange(40), out, file=runner.stdin, flush=True)
                status = int(runner.stdout.readline())
                assert status in (0, -9)
                kills += status == -9
                assert {path.read_bytes() for path in out.glob("t/[ae]")} <= versions
                if rng.random() < 0.5:
                    versions.add(content := rng.randbytes(rng.choice([100, 3000])))
                    make_tree(tree, {rng.choice("ae"): content})
            assert sync(tree, FolderStore(out, overwrite=True), archive=True).failed == {}
            assert snapshot(out) == snapshot(tree.parent)
            assert (out / "t/b").stat().st_mode == (tree / "b").stat().st_mode
    assert kills > 30


def test_touching_one_file_costs_no_other_its_progress(tree, store, out):
    make_tree(tree, {"b/big": BIG})
    abandon(tree, out, 4_000_000)
    make_tree(tree, {"b/d": b"touched"})
    talk = sync(tree, store)
    assert len(talk.stream) < 500_000 and talk.already_there == ["t/a", "t/e"]
    assert snapshot(out) == snapshot(tree.parent)


def test_sinks_that_have_different_parts_share_the_rest(tmp_path):
    path = make_tree(tmp_path, {"big": BIG}) / "big"
    for name, stream_bytes in ("x", 2_000_000), ("y", 4_000_000):
        abandon(path, tmp_path / name, stream_bytes)
    talk = sync(path, FolderStore(tmp_path / "x"), FolderStore(tmp_path / "y"))
    assert 2_000_000 < len(talk.stream) < 2_500_000
    assert (tmp_path / "x/big").read_bytes() == (tmp_path / "y/big").read_bytes() == BIG


@pytest.mark.parametrize("mishap", ["damaged", "removed"])
def test_a_bad_partial_copy_costs_one_more_transfer(tree, store, out, mishap):
    make_tree(tree, {"big": BIG})
    (partial,) = abandon(tree, out, 2_000_000)
    talk = Talk(file_set(tree), store)
    talk.step()
    partial.write_bytes(bytes(partial.stat().st_size)) if mishap == "damaged" else partial.unlink()
    with pytest.raises(DamagedPartialError, match="t/big"):
        talk.finish()
    assert not (out / "t/big").exists()
    assert sync(tree, store).sent == ["t/big"]
    assert snapshot(out) == snapshot(tree.parent)


def test_a_partial_copy_does_not_keep_a_mode_that_has_become_too_open(tmp_path, store, out, umask):
    path = make_tree(tmp_path, {"big": BIG}) / "big"
    abandon(path, out, 2_000_000)
    path.chmod(0o700)
    assert len(sync(path, store).stream) < 3_000_000
    assert (out / "big").stat().st_mode & 0o777 == 0o700


def test_a_journal_of_version_1_is_resumed(tree, store, out):
    make_tree(tree, {"big": BIG})
    send_start(PathPayload([tree]), store, 4_000_000)
    store.close()
    assert len(sync(tree, FolderStore(out)).stream) < 520_000
    assert snapshot(out) == snapshot(tree.parent)


def test_unfinished_bytes_stay_resumable_beside_it(tree, store):
    send_start(BytesPayload(BIG, "bytes"), store, 1000)
    sync(tree, store)
    assert send(BytesPayload(BIG, "bytes"), store) == 1000


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_file_that_is_there_needs_no_room(tmp_path, small_disk, overwrite):
    path = make_tree(tmp_path, {"big": BIG}) / "big"
    assert sync(path, FolderStore(small_disk, overwrite)).sent == ["big"]
    assert sync(path, FolderStore(small_disk, overwrite)).already_there == ["big"]


@pytest.mark.parametrize("old_version", [1, 2])
@pytest.mark.parametrize("new", ["large", "small", "version 1"])
def test_an_abandoned_copy_makes_way(tmp_path, small_disk, old_version, new):
    many = {f"small/{number}": noise(50_000, number) for number in range(80)}
    make_tree(tmp_path, {"old": BIG, "large": BIG[::-1], **many})
    store = FolderStore(small_disk)
    if old_version == 1:
        send_start(BytesPayload(BIG, "old"), store, 4_000_000)
    else:
        abandon(tmp_path / "old", small_disk, 4_000_000)
    if new == "version 1":
        send(PathPayload([tmp_path / "large"]), store)
    else:
        assert sync(tmp_path / new, store).failed == {}
    assert os.listdir(small_disk) == ["small" if new == "small" else "large"]


def test_a_file_that_cannot_fit_fails_alone_and_evicts_nothing(tmp_path, tree, small_disk):
    (partial,) = abandon(make_tree(tmp_path, {"old": BIG}) / "old", small_disk, 2_000_000)
    make_tree(tree, {"big": BIG * 2})
    talk = sync(tree, FolderStore(small_disk))
    assert "the disk is full" in talk.failed.pop("t/big") and not talk.failed
    assert partial.exists() and len(talk.sent) == 4


@pytest.mark.parametrize("days", [6, 8])
@pytest.mark.parametrize("by", ["a transfer", "an idle sink"])
def test_partial_copies_expire(tmp_path, tree, store, out, days, by):
    abandon(make_tree(tmp_path, {"old": BIG}) / "old", out, 100_000)
    send_start(BytesPayload(BIG, "bytes"), store, 1000)
    store.suspend()
    for path in (out / STATE).rglob("*"):
        os.utime(path, (time.time() - days * 86400,) * 2)
    sync(tree, store) if by == "a transfer" else store.expire()
    assert len(list(out.glob(f"{STATE}/*/[!j]*"))) == (2 if days < limits.PARTIAL_DAYS else 0)
    assert (out / STATE).exists() == (days < limits.PARTIAL_DAYS)


def test_only_the_latest_partial_copies_are_kept(tmp_path, out, monkeypatch):
    monkeypatch.setattr(limits, "PARTIAL_FILES", 2)
    make_tree(tmp_path, dict.fromkeys("abcde", BIG[:1_100_000]))
    assert [len(abandon(tmp_path / name, out, 1000)) for name in "abcde"] == [1, 2, 3, 3, 3]
