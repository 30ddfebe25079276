import errno
import os
import shutil

import pytest
from blake3 import blake3

from rrnc_net import limits
from rrnc_net.daemon.files import (
    BytesPayload,
    Delivery,
    FolderStore,
    PathPayload,
    StreamFramer,
    system,
)
from rrnc_net.daemon.files.stream_format import Entry, Kind
from rrnc_net.errors import ConfigError, TransferError
from tests.daemon.files.helpers import (
    STATE,
    failing,
    make_tree,
    noise,
    read_all,
    send,
    send_bytes,
    send_raw,
    send_start,
    snapshot,
)


@pytest.mark.parametrize("limit", [1, 1 << 20])
def test_a_tree_arrives_exact(tmp_path, store, out, limit):
    names = ["with space", "é/日本", b"caf\xe9", "new\nline", "n" * 255, "run.sh"]
    files = {name: noise(n * 50, n) for n, name in enumerate(names)} | {"hollow/inner": None}
    tree = make_tree(tmp_path / "in" / "t", files)
    (tree / "run.sh").chmod(0o755)
    for n, path in enumerate(tree.parent.rglob("*")):
        os.utime(path, (n * 1000, n * 1000))
    send(PathPayload([tree]), store, limit)
    assert snapshot(out) == snapshot(tree.parent)
    deliveries = store.take_deliveries()
    assert len(deliveries) == len(names)
    digest = blake3(files["run.sh"]).hexdigest()
    assert Delivery("t/run.sh", out, 250, digest) in deliveries
    assert store.take_deliveries() == []


def test_files_are_placed_in_batches(tmp_path, store, out, monkeypatch):
    monkeypatch.setattr(limits, "UNSYNCED_FILES", 4)
    payload = PathPayload([make_tree(tmp_path / "t", {str(n): b"x" for n in range(10)})])
    send_start(payload, store, payload.size)
    assert len(store.take_deliveries()) == len(os.listdir(out / "t")) == 8
    store.commit()
    assert len(store.take_deliveries()) == 2


def test_a_file_is_synced_before_its_rename_and_its_folders_after(store, out, monkeypatch):
    synced, fsync = {}, os.fsync

    def spy(fd):
        synced[os.fstat(fd).st_ino] = (out / "a/b").exists()
        fsync(fd)

    monkeypatch.setattr(os, "fsync", spy)
    send_bytes(store, "a/b", b"1")
    inodes = [path.stat().st_ino for path in (out / "a/b", out / "a", out)]
    assert [synced[inode] for inode in inodes] == [False, True, True]


def test_a_wrong_digest_leaves_nothing(store, out):
    stream = read_all(BytesPayload(b"content", "a")).replace(b"content", b"corrupt")
    with pytest.raises(TransferError, match="a does not match"):
        send_raw(store, stream, len(stream))
    with pytest.raises(TransferError, match="a does not match"):
        store.commit()
    assert os.listdir(out) == []


def test_a_stream_cut_anywhere_leaves_nothing(store, out):
    framer = StreamFramer("s")
    stream = framer.frame(b"abc") + framer.frame(b"de") + framer.finish()
    for length in range(len(stream)):
        with pytest.raises(TransferError, match="cut short"):
            send_raw(store, stream[:length])
        assert os.listdir(out) == []


@pytest.mark.parametrize("kind", [Kind.FILE, Kind.FOLDER])
@pytest.mark.parametrize(
    "name", ["{tmp}/x", "../x", "a/../../x", "a\0", "a//b", ".", f"{STATE}/x", "a/.RRNC-Partial."]
)
def test_bad_names_are_refused(tmp_path, store, out, name, kind):
    with pytest.raises(TransferError, match="refused"):
        send_raw(store, Entry(kind, name.format(tmp=tmp_path).encode()).pack())
    assert list(tmp_path.rglob("*")) == [out]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("racing", [False, True])
def test_a_linked_folder_is_never_entered(tmp_path, out, overwrite, racing):
    outside = make_tree(tmp_path, {"outside": None}) / "outside"
    store, payload = FolderStore(out, overwrite), BytesPayload(b"1", "link/x")
    if racing:
        send_start(payload, store, payload.size)
    (out / "link").symlink_to(outside)
    with pytest.raises(TransferError, match="link is a file or a symbolic link"):
        store.commit() if racing else send(payload, store)
    assert os.listdir(outside) == []


def test_a_linked_file_is_never_written_through(tmp_path, store, out):
    target = make_tree(tmp_path, {"target": b"old"}) / "target"
    (out / "a").symlink_to(target)
    with pytest.raises(TransferError, match="--overwrite"):
        send_bytes(store, "a", b"old")
    send_bytes(FolderStore(out, overwrite=True), "a", b"new")
    assert (target.read_bytes(), (out / "a").read_bytes()) == (b"old", b"new")


def test_a_linked_state_folder_is_never_entered(tmp_path, store, out):
    outside = make_tree(tmp_path, {"outside": None}) / "outside"
    (out / STATE).symlink_to(outside)
    with pytest.raises(TransferError, match=STATE):
        send_bytes(store, "a", b"1")
    assert os.listdir(outside) == []


@pytest.fixture(params=["no hard links", "no exclusive rename"])
def limited_file_system(request, monkeypatch):
    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    else:
        monkeypatch.setattr(system, "_exclusive_rename", lambda: None)


def test_an_identical_file_counts_as_delivered(store, out, limited_file_system):
    send_bytes(store, "a", b"same")
    inode = (out / "a").stat().st_ino
    send_bytes(store, "a", b"same")
    assert [delivery.name for delivery in store.take_deliveries()] == ["a", "a"]
    assert (os.listdir(out), (out / "a").stat().st_ino) == (["a"], inode)


def test_a_file_that_appears_meanwhile_is_kept(store, out, limited_file_system):
    payload = BytesPayload(b"new", "a")
    send_start(payload, store, payload.size)
    (out / "a").write_bytes(b"old")
    with pytest.raises(TransferError, match=r"out/a already exists.*--overwrite"):
        store.commit()
    assert (out / "a").read_bytes() == b"old"
    assert send(payload, FolderStore(out, overwrite=True)) == payload.size
    assert (os.listdir(out), (out / "a").read_bytes()) == (["a"], b"new")


def test_a_file_system_with_no_safe_rename_asks_for_overwrite(store, monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    monkeypatch.setattr(system, "_exclusive_rename", lambda: None)
    with pytest.raises(TransferError, match="needs --overwrite"):
        send_bytes(store, "a", b"1")


def test_a_different_size_fails_early(store, out):
    (out / "a").write_bytes(b"old")
    for start in (BytesPayload(noise(999), "a").read(30), StreamFramer("a").frame(b"longer")):
        store.open(bytes(32), None)
        with pytest.raises(TransferError, match="--overwrite"):
            store.write(start)
    assert (os.listdir(out), (out / "a").read_bytes()) == (["a"], b"old")


def test_a_folder_is_never_replaced(out):
    make_tree(out, {"a/precious": b"1"})
    with pytest.raises(TransferError, match="a is a folder"):
        send_bytes(FolderStore(out, overwrite=True), "a", b"1")


def test_a_disk_that_fills_is_named_and_the_transfer_resumes(store, out, monkeypatch):
    payload = BytesPayload(noise(1000), "a")
    send_start(payload, store, 500)
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", failing(errno.ENOSPC))
        with pytest.raises(TransferError, match=r"out/a: .*disk is full"):
            store.write(payload.read(100))
    assert os.listdir(out) == [STATE]
    assert send(payload, store) == 500


def test_a_file_larger_than_the_disk_fails_at_its_header(store):
    with pytest.raises(TransferError, match=r"bytes needed.*disk is full"):
        send_raw(store, Entry(Kind.FILE, b"a", size=1 << 62).pack())


def test_a_failed_sync_is_not_resumed(store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(errno.EIO))
        with pytest.raises(TransferError, match="Input/output error"):
            send_bytes(store, "a", b"1")
    assert send_bytes(store, "a", b"1") == 0


def test_a_sync_that_fails_after_resuming_is_not_resumed(store, monkeypatch):
    payload = BytesPayload(noise(5000), "a")
    send_start(payload, store, payload.size)
    store.suspend()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(errno.EIO))
        with pytest.raises(TransferError, match="Input/output error"):
            send(payload, store)
    assert send(payload, store) == 0


def test_unwritable_folders(user_path):
    make_tree(user_path, {"locked": None, "file": b""})
    (user_path / "locked").chmod(0o500)
    for name, message in [("locked", "not writable"), ("locked/x", "denied"), ("file", "exists")]:
        with pytest.raises(ConfigError, match=message):
            FolderStore(user_path / name)
    with pytest.raises(TransferError, match=r"locked/a: Permission denied; check"):
        send_bytes(FolderStore(user_path), "locked/a", b"1")


def test_out_is_made_again_if_it_was_removed(store, out):
    shutil.rmtree(out)
    send_bytes(store, "a", b"1")
    assert os.listdir(out) == ["a"]


def test_two_sinks_take_the_same_content_into_one_folder(store, out):
    payload = BytesPayload(noise(1000), "a")
    stream, stores = read_all(payload), [store, FolderStore(out)]
    assert [each.open(payload.content_id, payload.size) for each in stores] == [0, 0]
    for start in range(0, len(stream), 100):
        for each in stores:
            each.write(stream[start : start + 100])
    for each in stores:
        each.commit()
        each.release()
    assert (os.listdir(out), (out / "a").read_bytes()) == (["a"], noise(1000))
