import os
import sys
import time
from contextlib import closing

import pytest

from rrnc_net.daemon.files import Exclusions, FolderStore, Watcher, mounts
from rrnc_net.daemon.files import watcher as watcher_module
from rrnc_net.daemon.files.changes import Changes
from rrnc_net.daemon.files.watch_scan import scan
from rrnc_net.errors import ConfigError, TransferError
from tests.daemon.files.helpers import Talk, listed, make_tree, watch
from tests.support.processes import until


@pytest.fixture
def folder(tmp_path):
    return make_tree(tmp_path, {"watched": None}) / "watched"


@pytest.fixture
def watcher(folder):
    watcher = Watcher(folder)
    yield watcher
    watcher.close()


def test_a_file_is_sent_once_it_has_settled_and_again_when_modified(folder, watcher, out):
    store = FolderStore(out, overwrite=True)
    make_tree(folder, {"sub/a": b"1"})
    assert watch(watcher, store, [0, 1.9]) == []
    make_tree(folder, {"sub/a": b"12"})
    assert watch(watcher, store, [2, 3.9]) == []
    assert watch(watcher, store, [4, 5, 99]) == ["sub/a"]
    make_tree(folder, {"sub/a": b"123"})
    assert watch(watcher, store, [100, 102, 199]) == ["sub/a"]
    assert (out / "sub/a").read_bytes() == (folder / "sub/a").read_bytes() == b"123"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who writes a file")
def test_a_file_that_is_open_for_writing_waits(folder, watcher, store):
    with open(folder / "a", "wb"):
        assert watch(watcher, store, [0, 60]) == []
        assert "open for writing" in watcher.take_skipped()[0].reason
    with open(folder / "a", "rb"):
        assert watch(watcher, store, [61]) == ["a"]


def test_what_is_left_out_is_reported_once(folder, store):
    make_tree(folder, dict.fromkeys([".a", ".git/b", "c.part", "d.TMP", "e", "f.o"], b"1"))
    (folder / "link").symlink_to("e")
    watcher = Watcher(folder, folder / "state", exclusions=Exclusions(["*.o"]))
    assert watch(watcher, store, [0, 2]) == ["e"]
    assert {os.path.basename(path): why.split()[-1] for path, why in watcher.take_skipped()} == {
        ".a": "'!.*'",
        ".git": "'!.*'",
        "c.part": "'!*.part'",
        "d.TMP": "'!*.TMP'",
        "link": "link",
    }
    assert watch(watcher, store, [4, 6]) == watcher.take_skipped() == []


def test_the_advised_pattern_takes_dot_files_in_but_never_the_state(folder, store):
    make_tree(folder, dict.fromkeys([".a", ".git/b", "c.part"], b"1"))
    watcher = Watcher(folder, exclusions=Exclusions(["!.*"]))
    assert watch(watcher, store, [0, 2, 4, 6]) == [".a", ".git/b"]


def test_a_list_of_wanted_names_does_not_ask_for_unfinished_ones(folder, store):
    make_tree(folder, dict.fromkeys([".half.csv", ".git/b.csv", "c/d.csv", "e"], b"1"))
    watcher = Watcher(folder, exclusions=Exclusions(["*", "!*/", "!*.csv"]))
    assert watch(watcher, store, [0, 2]) == ["c/d.csv"]


def test_a_writers_temporary_name_is_not_reported(folder, watcher, store):
    make_tree(folder, {".a.swp": b"1"})
    watcher.poll(0)
    (folder / ".a.swp").rename(folder / "a")
    assert watcher.take_skipped() == []
    assert watch(watcher, store, [1, 3]) == ["a"]
    assert watcher.take_skipped() == []


def test_archive_sends_links_and_the_modes_of_folders(folder, store, out):
    make_tree(folder, {"private/a": b"1"})
    (folder / "private").chmod(0o710)
    (folder / "private/link").symlink_to("a")
    assert watch(Watcher(folder, archive=True), store, [0, 2]) == ["private/a"]
    assert os.readlink(out / "private/link") == "a"
    assert (out / "private").stat().st_mode & 0o777 == 0o710


def test_a_file_that_changes_after_it_has_settled_must_settle_again(folder, watcher, store, out):
    make_tree(folder, {"a": b"1", "b": b"1"})
    watcher.poll(0)
    files = watcher.poll(2)
    make_tree(folder, {"a": b"half"})
    assert list(Talk(files, store).finish().failed) == ["a"]
    watcher.partly_delivered(files)
    assert os.listdir(out) == ["b"]
    store.take_deliveries()
    assert watch(watcher, store, [3, 4.9]) == []
    assert watch(watcher, store, [5]) == ["a"]


@pytest.mark.parametrize("notifies", [True, False])
def test_an_idle_folder_is_scanned_only_where_nothing_notifies(folder, monkeypatch, notifies):
    scans = []
    monkeypatch.setattr(mounts, "notifies", lambda _: notifies)
    monkeypatch.setattr(watcher_module, "scan", lambda *given: scans.append(1) or scan(*given))
    monkeypatch.setattr(time, "thread_time", lambda: 0.0)
    make_tree(folder, {"deep/er": None})
    with closing(Watcher(folder, notified=True)) as watcher:
        assert not any(map(watcher.poll, range(20)))
        assert len(scans) == (1 if notifies else 20)
        make_tree(folder, {"deep/er/new/a": b"1"})
        scans.clear()
        until(lambda: watcher.poll(20) or scans)
        assert watcher.poll(22)


def test_a_missed_notification_is_made_up_for(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(Changes, "on_any_event", lambda *_: None)
    monkeypatch.setattr(time, "thread_time", lambda: 0.0)
    with closing(Watcher(folder, notified=True)) as watcher:
        watcher.poll(0)
        make_tree(folder, {"a": b"1"})
        assert [now for now in range(40) if watcher.poll(now)] == [32]
        folder.rename(tmp_path / "moved")
        with pytest.raises(TransferError, match="cannot watch"):
            watcher.poll(40)


def test_a_restart_neither_loses_nor_repeats(folder, watcher, store):
    make_tree(folder, {"done": b"1"})
    assert watch(watcher, store, [0, 2]) == ["done"]
    make_tree(folder, {"in flight": b"2"})
    assert [watcher.poll(now) is None for now in (3, 5, 7)] == [True, False, True]
    watcher.close()
    assert watch(Watcher(folder), store, [0, 2, 4]) == ["in flight"]


def test_the_state_forgets_files_that_are_gone(folder, watcher, store):
    state = folder / ".rrnc-watch"
    empty = state.read_bytes()
    make_tree(folder, {"a": b"1"})
    watch(watcher, store, [0, 2])
    assert state.read_bytes() != empty
    (folder / "a").unlink()
    watcher.poll(3)
    assert state.read_bytes() == empty


def test_a_refused_file_holds_up_no_other(folder, watcher, store, out):
    others = [f"f{n:02}" for n in range(20)]
    make_tree(folder, dict.fromkeys(["a", *others], b"1"))
    make_tree(out, {"a": b"different"})
    assert watch(watcher, store, range(15)) == others
    (out / "a").unlink()
    assert watch(watcher, store, range(15, 50)) == ["a"]


def test_retries_slow_down_and_can_resume(folder, watcher):
    make_tree(folder, {"a": b"1"})
    attempts = {}
    for now in range(140):
        if payload := watcher.poll(now):
            attempts[now] = payload.content_id
            watcher.failed(payload)
    assert list(attempts) == [2, 4, 7, 12, 21, 38, 69, 100, 131]
    assert len(set(attempts.values())) == 1


def test_a_batch_for_an_absent_sink_stays_whole_and_lets_new_files_pass(folder, watcher):
    make_tree(folder, {"a": b"1", "b": b"1"})
    watcher.poll(0)
    watcher.failed(watcher.poll(2), ["near"], blameless=True)
    make_tree(folder, {"new": b"1"})
    watcher.poll(3)
    new, old = watcher.poll(30), watcher.poll(30)
    assert (listed(new)[0], watcher.served(new)) == (1, set())
    assert (listed(old)[0], watcher.served(old)) == (2, {"near"})


def test_a_large_file_goes_alone(folder, watcher):
    make_tree(folder, {"a": b"1", "b": b"", "c": b"1"})
    os.truncate(folder / "b", 65 << 20)
    watcher.poll(0)
    assert [listed(watcher.poll(2)), listed(watcher.poll(2))] == [(2, 2), (1, 65 << 20)]


def test_unreadable_paths_hold_up_no_other_and_are_not_forgotten(user_path):
    folder = make_tree(user_path / "in", {"a": b"1", "sub/b": b"2"})
    watcher, store = Watcher(folder), FolderStore(user_path / "out")
    (folder / "a").chmod(0)
    assert watch(watcher, store, [0, 2]) == ["sub/b"]
    (folder / "sub").chmod(0)
    watcher.poll(3)
    assert [os.path.basename(path) for path, _ in watcher.take_skipped()] == ["a", "sub"]
    (folder / "a").chmod(0o600)
    (folder / "sub").chmod(0o700)
    assert watch(watcher, store, [4, 6, 8]) == ["a"]


def test_bad_set_ups(folder, watcher):
    with pytest.raises(ConfigError, match="already watching"):
        Watcher(folder)
    with pytest.raises(ConfigError, match="cannot watch"):
        Watcher(folder / "missing")
    with pytest.raises(ConfigError, match="cannot keep the watch state"):
        Watcher(folder, folder / "missing" / "state")
    folder.rename(folder.with_name("moved"))
    with pytest.raises(TransferError, match="cannot watch"):
        watcher.poll(0)


@pytest.mark.parametrize("state", [b"", b"notes", b"\x93\xaarrnc-watch\x02\x90", b"\x01"])
def test_an_unknown_state_file_is_refused_and_kept(folder, state):
    (folder / ".rrnc-watch").write_bytes(state)
    with pytest.raises(ConfigError, match="remove it"):
        Watcher(folder)
    assert (folder / ".rrnc-watch").read_bytes() == state
