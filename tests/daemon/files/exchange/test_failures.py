"""One file's failure costs no other file."""

import errno
import os

import pytest

from rrnc_net import limits
from rrnc_net.daemon.files import FolderStore, system
from tests.daemon.files.file_systems import IGNORES_CASE, simulate_mount, simulate_names
from tests.daemon.files.helpers import (
    STATE,
    Talk,
    failing,
    file_set,
    make_tree,
    noise,
    snapshot,
    sync,
)

BIG = noise(3 << 20)


def grow(path):
    with path.open("ab") as file:
        file.write(b"more")


def link(path):
    before = path.stat().st_ctime_ns
    while path.stat().st_ctime_ns == before:
        (other := path.parent.parent.parent / "other name").unlink(missing_ok=True)
        os.link(path, other)


@pytest.mark.parametrize("change", [grow, link, lambda path: path.write_bytes(b"short")])
@pytest.mark.parametrize("after_bytes", [100, 1 << 20])  # once it is listed, or partly read
def test_a_file_that_changes_is_tried_again(tree, store, out, change, after_bytes):
    make_tree(tree, {"big": BIG})
    talk = Talk(file_set(tree), store).until(after_bytes + 150)
    change(tree / "big")
    assert talk.finish().failed == {}
    assert talk.files.file_bytes == 8100 + (tree / "big").stat().st_size
    assert talk.receivers["0"].mark.position == talk.sender.size
    assert snapshot(out) == snapshot(tree.parent)


@pytest.mark.parametrize("after_bytes", [250, 1 << 20])
def test_a_file_that_vanishes_is_named(tree, store, out, after_bytes):
    make_tree(tree, {"big": BIG})
    talk = Talk(file_set(tree), store).until(after_bytes)
    (tree / "big").unlink()
    assert talk.finish().failed == {"t/big": f"cannot read {tree}/big: No such file or directory"}
    assert len(talk.sent) == 4 and os.listdir(out) == ["t"]
    assert snapshot(out / "t") == snapshot(tree)


def test_a_file_that_never_rests_is_given_up(tree, store, out):
    make_tree(tree, {"big": BIG})
    talk = Talk(file_set(tree), store)
    while not talk.sender.ended:
        talk.step(limit=1)
        grow(tree / "big")
    assert "changed while it was being sent" in talk.finish().failed["t/big"]
    assert talk.stream.count(BIG[:100]) == limits.SEND_ATTEMPTS
    assert sorted(os.listdir(out / "t")) == ["a", "b", "e", "f"] and os.listdir(out) == ["t"]


def test_a_file_that_becomes_a_link_is_not_followed(tree, store, out, tmp_path):
    talk = Talk(file_set(tree), store).until(200)
    (tree / "e").unlink()
    (tree / "e").symlink_to(make_tree(tmp_path, {"secret": b"not for sending"}) / "secret")
    assert list(talk.finish().failed) == ["t/e"]
    assert b"not for sending" not in talk.stream


@pytest.mark.parametrize("after_bytes", [100, 300])  # once its parent is listed, or itself too
def test_a_folder_that_becomes_a_link_is_not_followed(tree, store, tmp_path, after_bytes):
    outside = make_tree(tmp_path / "outside", {"c": b"not for sending"})
    talk = Talk(file_set(tree), store).until(after_bytes)
    (tree / "b").rename(tmp_path / "moved")
    (tree / "b").symlink_to(outside)
    assert all("was replaced" in reason for reason in talk.finish().failed.values())
    assert talk.failed and b"not for sending" not in talk.stream


def test_nothing_is_sent_for_a_folder_that_the_sink_cannot_write_to(user_path):
    tree = make_tree(user_path / "t", {"a": noise(5000)})
    (make_tree(user_path / "out", {"t": None}) / "t").chmod(0o555)
    talk = sync(tree, FolderStore(user_path / "out"))
    assert "Permission denied" in talk.failed["t/a"] and len(talk.stream) < 500


def test_what_cannot_be_read_is_named_unless_it_is_excluded(user_path):
    tree = make_tree(user_path / "t", {"a": b"1", "lost+found/x": b"2", "m": b"3", "z": b"4"})
    for name in "lost+found", "m":
        (tree / name).chmod(0)
    store = FolderStore(user_path / "out")
    for dry_run in True, False:
        talk = sync(tree, store, dry_run=dry_run)
        assert talk.sent == ["t/a", "t/z"] and sorted(talk.failed) == ["t/lost+found", "t/m"]
    assert talk.files.confirm("0").endswith("lost+found: Permission denied; and 1 more")
    assert sync(tree, store, exclude=["lost+found", "m"]).failed == {}


@pytest.mark.skipif(not os.path.exists("/proc/version"), reason="there is no /proc")
def test_a_file_that_misreports_its_size_is_told_from_one_that_changes(store):
    assert "not as long as its size says" in sync("/proc/version", store).failed["version"]


@pytest.mark.parametrize("theirs", [b"another size", noise(3000, 9), None], ids=range(3))
def test_a_name_that_differs_at_one_sink_holds_up_nothing(tree, tmp_path, theirs):
    near, far = make_tree(tmp_path / "near", {"t/a": theirs}), tmp_path / "far"
    talk = sync(tree, FolderStore(near), FolderStore(far))
    assert [(one.name, one.sinks) for one in talk.files.failures()] == [(b"t/a", ("0",))]
    assert "move it away" in talk.failed["t/a"]
    assert snapshot(far) == snapshot(tree.parent)
    assert snapshot(near)["t/a"][0] == theirs
    assert snapshot(near) | {"t/a": None} == snapshot(far) | {"t/a": None}


def test_a_file_that_appears_meanwhile_is_kept(tree, store, out):
    talk = Talk(file_set(tree), store).until(3000)
    make_tree(out, {"t/a": b"the user's"})
    assert list(talk.finish().failed) == ["t/a"]
    assert (out / "t/a").read_bytes() == b"the user's"


def test_a_file_where_a_folder_belongs_is_kept(tree, out):
    make_tree(out, {"t/b": b"the user's"})
    talk = sync(tree, FolderStore(out, overwrite=True))
    assert (sorted(talk.failed), talk.sent) == (["t/b", "t/b/c", "t/b/d"], ["t/a", "t/e"])
    assert (out / "t/b").read_bytes() == b"the user's"


@pytest.mark.parametrize("overwrite", [False, True])
def test_of_lookalikes_the_first_is_taken(tmp_path, out, monkeypatch, overwrite):
    files = {"A": b"1", "D/s/x": b"2", "a": b"3", "d/s/x": b"4", "m": b"5", "z": b"6"}
    tree = make_tree(tmp_path / "t", files)
    if len(os.listdir(tree)) < 6:
        pytest.skip("the temporary folder ignores case, so no source can hold both names")
    monkeypatch.setattr(limits, "LISTING_ROWS", 2)
    simulate_names(monkeypatch, *IGNORES_CASE)
    talk = sync(tree, FolderStore(out, overwrite))
    assert sorted(talk.failed) == ["t/a", "t/d", "t/d/s", "t/d/s/x"]
    assert all("are one name" in reason for reason in talk.failed.values())
    assert sorted(path.read_bytes() for path in out.rglob("*") if path.is_file()) == [
        b"1", b"2", b"5", b"6",
    ]  # fmt: skip


def test_lookalike_arguments_collide_too(tmp_path, out, monkeypatch):
    tree = make_tree(tmp_path, {"x/A": b"1", "y/a": b"2"})
    simulate_names(monkeypatch, *IGNORES_CASE)
    talk = Talk(file_set(tree / "x/A", tree / "y/a"), FolderStore(out, overwrite=True)).finish()
    assert (talk.sent, list(talk.failed)) == (["A"], ["a"])


def test_a_forbidden_name_fails_alone(tree, store, monkeypatch):
    make_tree(tree, {"12:30": b"1", "a:b/c": b"2"})
    simulate_names(monkeypatch, forbids=":")
    talk = sync(tree, store)
    assert sorted(talk.failed) == ["t/12:30", "t/a:b", "t/a:b/c"] and len(talk.sent) == 4
    assert all("is forbidden by" in reason for reason in talk.failed.values())


@pytest.mark.parametrize("count", [1, system.MANY_SYNCS])
def test_a_file_whose_sync_fails_gets_no_name_and_is_not_resumed(tmp_path, out, monkeypatch, count):
    tree = make_tree(tmp_path / "t", {str(number): b"1" for number in range(count)})
    talk = Talk(file_set(tree), FolderStore(out))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(errno.EIO))
        patch.setattr(system, "sync_file_system", failing(errno.EIO))
        while not talk.sender.ended:
            talk.step()
    assert len(talk.finish().failed) == count
    assert os.listdir(out / "t") == [] and not (out / STATE).exists()


@pytest.mark.parametrize("bind", [False, True])
def test_a_mount_point_below_out(tree, out, monkeypatch, bind):
    make_tree(out, {"t/b": None})
    (tree / "b/c").chmod(0o600)
    simulate_mount(monkeypatch, out / "t/b", bind)
    assert sync(tree, FolderStore(out)).failed == {}
    assert snapshot(out) == snapshot(tree.parent)
    assert (out / "t/b/c").stat().st_mode & 0o777 == 0o600
