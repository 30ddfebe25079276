"""File systems without times or locks, mount points, and drives that need a flush of their own."""

import errno
import fcntl
import os
from types import SimpleNamespace

import pytest

from rrnc_net.daemon import log
from rrnc_net.daemon.files import BytesPayload, FolderStore, PathPayload, StreamStore, Watcher
from rrnc_net.errors import TransferError
from tests.daemon.files.file_systems import simulate_mount
from tests.daemon.files.helpers import (
    STATE,
    failing,
    make_tree,
    noise,
    read_all,
    send,
    send_bytes,
    send_start,
    snapshot,
    watch,
)

F_FULLFSYNC = 51


@pytest.fixture
def tree(tmp_path):
    tree = make_tree(tmp_path / "in/t", {"m/a": noise(1000), "m/sub/b": b"2", "z": b"3"})
    (tree / "m/a").chmod(0o755)
    return tree


@pytest.fixture
def warnings(monkeypatch):
    events = []
    monkeypatch.setattr(log, "warning", lambda event, **facts: events.append(event))
    return events


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL])
def test_a_refused_time_draws_one_warning(tree, store, out, monkeypatch, warnings, code):
    monkeypatch.setattr(os, "utime", failing(code))
    send(PathPayload([tree]), store)
    assert (out / "t/m/a").read_bytes() == noise(1000)
    assert warnings == ["modification times cannot be kept"]


def test_a_write_error_that_utime_reports_is_no_refusal(tree, store, monkeypatch):
    monkeypatch.setattr(os, "utime", failing(errno.EIO))
    with pytest.raises(TransferError, match="Input/output error"):
        send(PathPayload([tree]), store)


@pytest.fixture(params=[errno.ENOLCK, errno.ENOTSUP])
def no_locks(request, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(request.param))


def test_a_lone_sink_needs_no_lock(tree, store, out, no_locks):
    send_start(PathPayload([tree]), store, 500)
    store.close()
    assert send(PathPayload([tree]), FolderStore(out)) == 500
    assert snapshot(out) == snapshot(tree.parent)


def test_without_locks_a_second_sink_displaces_the_first(store, out, no_locks):
    payload, second = BytesPayload(noise(1000), "a"), FolderStore(out)
    stream = read_all(payload)
    send_start(payload, store, len(stream))
    next(out.glob(f"{STATE}/*/journal")).write_bytes(b"")  # so that the second begins anew
    send_start(payload, second, 500)
    with pytest.raises(TransferError):
        store.commit()
    assert not (out / "a").exists()
    second.write(stream[500:])
    second.commit()
    assert (out / "a").read_bytes() == noise(1000)


def test_a_watcher_needs_no_lock(tree, store, no_locks, warnings):
    assert watch(Watcher(tree), store, [0, 2]) == ["m/a", "m/sub/b", "z"]
    assert "cannot be locked" in warnings[0]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("bind", [False, True])
def test_a_mount_point_below_out(tree, out, monkeypatch, bind, overwrite):
    simulate_mount(monkeypatch, make_tree(out, {"t/m": None}) / "t/m", bind)
    store = FolderStore(out, overwrite)
    send_start(PathPayload([tree]), store, 500)
    store.close()
    assert send(PathPayload([tree]), FolderStore(out, overwrite)) == 500
    assert snapshot(out) == snapshot(tree.parent)


def test_a_file_needs_room_only_on_its_own_file_system(store, out, monkeypatch):
    simulate_mount(monkeypatch, make_tree(out, {"big": None}) / "big", bind=False)

    def statvfs(fd):
        free = 10 if os.fstat(fd).st_dev == out.stat().st_dev else 10_000
        return SimpleNamespace(f_bfree=free, f_frsize=1, f_blocks=10_000)

    monkeypatch.setattr(os, "fstatvfs", statvfs)
    send_bytes(store, "big/a", noise(1000))
    assert os.listdir(out / "big") == ["a"]
    with pytest.raises(TransferError, match="10 free"):
        send_bytes(store, "a", noise(1000))


def as_on_macos(monkeypatch, full_sync):
    real = fcntl.fcntl

    def simulated(fd, command, *args):
        return full_sync(fd) if command == F_FULLFSYNC else real(fd, command, *args)

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", simulated)


def test_the_drive_is_flushed_before_a_rename_and_after(store, out, monkeypatch):
    calls = []
    as_on_macos(monkeypatch, lambda fd: calls.append(("flush", (out / "a").exists())))
    monkeypatch.setattr(os, "fsync", lambda fd: calls.append(("fsync", (out / "a").exists())))
    send_bytes(store, "a", b"1")
    assert calls == [("fsync", False), ("flush", False), ("fsync", True), ("flush", True)]


def test_the_watch_state_and_redirected_output_are_flushed(tree, tmp_path, monkeypatch):
    flushed = set()
    as_on_macos(monkeypatch, lambda fd: flushed.add(os.fstat(fd).st_ino))
    Watcher(tree).close()
    with open(tmp_path / "output", "wb") as output:
        send_bytes(StreamStore(output.fileno()), "a", b"1")
    assert {path.stat().st_ino for path in (tree / ".rrnc-watch", tmp_path / "output")} <= flushed


def test_a_flush_may_be_refused_but_not_fail(store, out, monkeypatch):
    as_on_macos(monkeypatch, failing(errno.ENOTSUP))
    send_bytes(store, "a", b"1")
    as_on_macos(monkeypatch, failing(errno.EIO))
    with pytest.raises(TransferError, match="Input/output error"):
        send_bytes(store, "b", b"1")
    assert not (out / "b").exists()
