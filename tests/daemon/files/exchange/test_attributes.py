"""Permissions, links and holes."""

import errno
import os
import stat

import pytest

from rrnc_net.daemon.files import FolderStore
from tests.daemon.files.helpers import Talk, failing, file_set, make_tree, noise, sync

pytestmark = pytest.mark.usefixtures("umask")


def mode(path):
    return stat.S_IMODE(path.lstat().st_mode)


@pytest.mark.parametrize(
    ("original", "plain", "archived"),
    [(0o600, 0o600, 0o600), (0o666, 0o644, 0o666), (0o440, 0o440, 0o440), (0o6777, 0o755, 0o777)],
)
@pytest.mark.parametrize("archive", [False, True])
def test_a_file_is_never_more_open_than_its_original(
    tree, store, out, archive, original, plain, archived
):
    (tree / "a").chmod(original)
    sync(tree, store, archive=archive)
    assert mode(out / "t/a") == (archived if archive else plain)


def test_a_private_folder_is_private_from_the_start(tree, store, out):
    (tree / "b").chmod(0o700)
    talk = Talk(file_set(tree), store).until(3000)
    assert mode(out / "t/b") == 0o700 and not (out / "t/b/c").exists()
    talk.finish()
    assert mode(out / "t/b") == 0o700


def test_archive_fills_a_read_only_folder_again_and_again(user_path):
    tree, out = make_tree(user_path / "t", {"b/c": b"1"}), user_path / "out"
    for name in "c", "d":
        (tree / "b").chmod(0o700)
        make_tree(tree, {f"b/{name}": b"1"})
        (tree / "b").chmod(0o2555)
        assert sync(tree, FolderStore(out), archive=True).sent == [f"t/b/{name}"]
        assert mode(out / "t/b") == 0o555


@pytest.mark.parametrize(
    ("archive", "overwrite", "expected"),
    [(False, False, 0o644), (False, True, 0o750), (True, False, 0o770)],
)
def test_an_identical_file_is_touched_only_on_request(tree, out, archive, overwrite, expected):
    (tree / "a").chmod(0o644)
    sync(tree, FolderStore(out))
    (tree / "a").chmod(0o770)
    os.utime(tree / "a", (5, 5))
    assert sync(tree, FolderStore(out, overwrite), archive=archive).sent == []
    assert mode(out / "t/a") == expected
    assert ((out / "t/a").stat().st_mtime == 5) == (archive or overwrite)


def test_archive_keeps_links_as_they_are(tree, store, out):
    targets = {"near": "a", "far": "/etc", "broken": "../../no\udce9", "loop": "."}
    for name, target in targets.items():
        (tree / name).symlink_to(target)
    assert len(sync(tree, store).files.skipped) == 4
    assert len(sync(tree, store, archive=True).sent) == 4
    assert {name: os.readlink(out / "t" / name) for name in targets} == targets
    assert (out / "t").stat().st_mtime_ns == tree.stat().st_mtime_ns
    assert sync(tree, store, archive=True).sent == []


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_link_replaces_no_folder_and_a_file_only_with_overwrite(tree, out, overwrite):
    make_tree(out, {"t/x": b"the user's", "t/y/kept": b"too"})
    for name in "xy":
        (tree / name).symlink_to("a")
    talk = sync(tree, FolderStore(out, overwrite), archive=True)
    assert sorted(talk.failed) == ["t/x", "t/y"][overwrite:]
    assert (out / "t/x").is_symlink() == overwrite and (out / "t/y/kept").exists()


def test_nothing_is_written_through_a_link_of_an_earlier_run(tree, out, tmp_path):
    outside, store = make_tree(tmp_path / "outside", {"file": b"1"}), FolderStore(out, True)
    before = outside.stat(), (outside / "file").stat()
    (tree / "x").symlink_to(outside)
    (tree / "y").symlink_to(outside / "file")
    sync(tree, store, archive=True)
    for name in "xy":
        (tree / name).unlink()
    make_tree(tree, {"x/file": b"2", "y": b"3"})
    assert sorted(sync(tree, store, archive=True).failed) == ["t/x", "t/x/file"]
    assert (outside.stat(), (outside / "file").stat()) == before
    assert (outside / "file").read_bytes() == b"1" and (out / "t/y").read_bytes() == b"3"


def test_a_file_system_without_links_or_modes(tree, store, monkeypatch):
    (tree / "link").symlink_to("a")
    (tree / "a").chmod(0o666)
    for function in "symlink", "fchmod":
        monkeypatch.setattr(os, function, failing(errno.EPERM))
    talk = sync(tree, store, archive=True)
    assert len(talk.sent) == 4 and "has no symbolic links" in talk.failed["t/link"]


@pytest.mark.parametrize("places", [[], [0], [5], [0, 3, 7]])
@pytest.mark.parametrize("break_at", [None, 100_000])
def test_holes_are_neither_sent_nor_stored(tmp_path, store, out, places, break_at):
    image = tmp_path / "image"
    with image.open("wb") as file:
        file.truncate(7 * 2**20 + 200_001)
        for place in places:
            os.pwrite(file.fileno(), noise(200_001, place), place << 20)
    if image.stat().st_blocks * 512 > 2**20:
        pytest.skip("the temporary folder has no holes")
    if break_at and places:
        Talk(file_set(image), store).until(break_at)
    talk = sync(image, store)
    assert bool(talk.sender.ledger.had) == bool(break_at and places)
    assert (out / "image").read_bytes() == image.read_bytes()
    most = 270_000 * len(places) + 1000
    assert len(talk.stream) < most and (out / "image").stat().st_blocks * 512 < most
