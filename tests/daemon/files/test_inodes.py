"""A source on a file system that keeps no inode numbers."""

import os
from functools import lru_cache

import msgpack
import pytest
from blake3 import blake3

from rrnc_net.daemon.files import FolderStore, PathPayload, Watcher, mounts
from rrnc_net.errors import TransferError
from tests.daemon.files.file_systems import simulate_drifting, simulate_status
from tests.daemon.files.helpers import make_tree, noise, read_all, send, send_start, watch

DRIFTING = {"fuseblk": ["st_ino"], "cifs": ["st_ino"], "exfat": ["st_ino", "st_ctime_ns"]}


def mounted_as(monkeypatch, kind):
    monkeypatch.setattr(mounts, "type_of", lru_cache(lambda device: kind))


@pytest.fixture(params=DRIFTING)
def card(request, tmp_path, monkeypatch):
    mounted_as(monkeypatch, request.param)
    simulate_drifting(monkeypatch, *DRIFTING[request.param])
    return make_tree(tmp_path / "card", {"a": noise(1000), "sub/b": b"2"})


def test_a_folder_is_sent_and_resumed(card, store, out):
    send_start(PathPayload([card]), store, 500)
    assert send(PathPayload([card]), store) == 500
    assert (out / "card/a").read_bytes() == noise(1000)


def test_a_watcher_sends_each_version_once(card, out):
    watcher, store = Watcher(card), FolderStore(out, overwrite=True)
    assert watch(watcher, store, range(9)) == ["a", "sub/b"]
    watcher.close()
    make_tree(card, {"sub/b": b"22"})
    assert watch(Watcher(card), store, range(9)) == ["sub/b"]


def test_a_watch_state_that_holds_inodes_is_used(card, store):
    status = (card / "a").stat()
    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    state = msgpack.packb(["rrnc-watch", 1, [[b"a", *map(str, stamp)]]])
    (card / ".rrnc-watch").write_bytes(state)
    assert watch(Watcher(card), store, range(9)) == ["sub/b"]


@pytest.fixture
def twins(tmp_path, monkeypatch):
    """Two files that only their inodes tell apart."""
    simulate_status(monkeypatch, lambda _: {"st_mtime_ns": 1, "st_ctime_ns": 1})
    make_tree(tmp_path, {"a": noise(1000, 1), "b": noise(1000, 2)})
    return tmp_path / "a", tmp_path / "b"


def test_a_replaced_file_is_never_mixed_with_the_old_one(twins, monkeypatch):
    mounted_as(monkeypatch, "exfat")
    payload = PathPayload(twins[:1])
    start = payload.read(500)
    twins[1].replace(twins[0])
    assert (start + read_all(payload)).endswith(noise(1000, 1) + blake3(noise(1000, 1)).digest())


def test_inodes_still_count_where_they_are_kept(twins, monkeypatch):
    mounted_as(monkeypatch, "ext4")
    payload = PathPayload(twins[:1])
    payload.read(500)
    twins[1].replace(twins[0])
    with pytest.raises(TransferError, match="changed while"):
        read_all(payload)
    assert PathPayload(twins[:1]).content_id != payload.content_id


def test_a_sink_does_not_trust_an_inode_that_may_be_reused(twins, out, monkeypatch):
    mounted_as(monkeypatch, "exfat")
    payload, store = PathPayload(twins[:1]), FolderStore(out, overwrite=True)
    send_start(payload, store, payload.size)
    store.commit()
    (out / "a").write_bytes(noise(1000, 3))
    send(payload, store)
    assert (out / "a").read_bytes() == noise(1000, 1)


def test_closing_a_payload_frees_its_file(tmp_path):
    payload = PathPayload([make_tree(tmp_path, {"a": noise(1000)}) / "a"])
    before = set(os.listdir("/dev/fd"))
    payload.read(500)
    assert set(os.listdir("/dev/fd")) != before
    payload.close()
    assert set(os.listdir("/dev/fd")) <= before


def test_the_mount_tables_are_read(tmp_path):
    linux = (
        b"28 1 7:10 / / rw shared:1 - ext4 /dev/loop10 rw\n"
        b"47 28 7:1 / /media/a\\040-\\040b rw - exfat /dev/loop1 rw\n"
    )
    found = [mounts.from_mountinfo(linux, os.makedev(7, minor)) for minor in (10, 1, 2)]
    assert found == ["ext4", "exfat", ""]
    btrfs = b"29 1 0:31 /@home /home rw - btrfs /dev/sda2 rw\n"
    subvolume = os.makedev(0, 45)
    assert [mounts.from_mountinfo(table, subvolume) for table in (linux, btrfs)] == ["", "btrfs"]
    card = make_tree(tmp_path / "NO NAME (1)", {"a": b""})
    bsd = b"/dev/disk1 on / (apfs, local)\n/dev/disk4s1 on %b (msdos, local)\n" % bytes(card)
    assert mounts.from_bsd_mount(bsd, card.stat().st_dev) == "msdos"
    assert mounts.from_bsd_mount(bsd, card.stat().st_dev + 1) == ""
