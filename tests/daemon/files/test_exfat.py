"""Both ends on a real exFAT, mounted through FUSE from a loop device."""

import os
import shutil
import subprocess
from contextlib import ExitStack, closing, suppress

import pytest

from rrnc_net.daemon.files import FolderStore, PathPayload, Watcher
from rrnc_net.errors import TransferError
from tests.daemon.files.helpers import make_tree, noise, send, send_bytes, send_start, watch


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=30).stdout


class Card:
    def __init__(self, device, path):
        self._device, self.path = device, path
        self._driver = None

    def mount(self):
        # -d keeps the driver in the foreground, so that its exit tells when all is written.
        command = ["mount.exfat-fuse", "-d", self._device, self.path]
        self._driver = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        while not self.path.is_mount():
            with suppress(subprocess.TimeoutExpired):
                raise subprocess.CalledProcessError(self._driver.wait(0.01), command)

    def unmount(self):
        run("umount", "--lazy", self.path)
        try:
            self._driver.wait(10)
        finally:
            self._driver.kill()  # a failed test may have left a file open

    def reinsert(self):
        self.unmount()
        self.mount()


@pytest.fixture
def card(tmp_path):
    if os.geteuid() or not all(map(shutil.which, ["mkfs.exfat", "mount.exfat-fuse", "losetup"])):
        pytest.skip("mounting exFAT needs root, exfatprogs and exfat-fuse")
    image, path = tmp_path / "image", tmp_path / "media/card"
    path.mkdir(parents=True)
    image.touch()
    os.truncate(image, 16 << 20)
    with ExitStack() as stack:
        try:
            run("mkfs.exfat", image)
            device = run("losetup", "--find", "--show", image).strip()
            stack.callback(run, "losetup", "--detach", device)
            card = Card(device, path)
            card.mount()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot mount exFAT without a loop device and FUSE: {error}")
        stack.callback(card.unmount)
        yield card


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("names", [("Makefile", "makefile"), ("Dé/a", "dÉ/b")])
def test_names_that_differ_in_case_fail(tmp_path, card, names, overwrite):
    tree = make_tree(tmp_path / "t", {name: name.encode() for name in names})
    first, second = (name.split("/")[0] for name in names)
    with pytest.raises(TransferError, match=f"'t/{first}'.* and 't/{second}'.* are one name"):
        send(PathPayload([tree]), FolderStore(card.path, overwrite))


def test_names_that_exfat_tells_apart_arrive(tmp_path, card):
    files = {"caf\xe9": b"1", "cafe\u0301": b"2"}
    send(PathPayload([make_tree(tmp_path / "t", files)]), FolderStore(card.path, overwrite=True))
    assert os.listdir(card.path) == ["t"]
    assert {path.name: path.read_bytes() for path in (card.path / "t").iterdir()} == files


@pytest.mark.parametrize("overwrite", [False, True])
def test_forbidden_names_are_named(card, overwrite):
    for name in ("12:30.jpg", "what?/a", b"caf\xe9"):
        with pytest.raises(TransferError, match="is forbidden by the sink's file system"):
            send_bytes(FolderStore(card.path, overwrite), name, b"1")


def renumber(card, names):
    """Mount again, and look at the files in another order."""
    before = [(card.path / name).stat().st_ino for name in names]
    card.reinsert()
    after = [(card.path / name).stat().st_ino for name in reversed(names)]
    assert before != after[::-1]


def test_a_source_outlives_new_inode_numbers(card, store, out):
    tree = make_tree(card.path / "t", {"a": noise(1000), "b": b"2"})
    listed = PathPayload([tree])
    with closing(PathPayload([tree])) as first:
        send_start(first, store, 500)
    renumber(card, ["t/a", "t/b"])
    assert PathPayload([tree]).content_id == listed.content_id
    assert send(listed, store) == 500
    assert (out / "t/a").read_bytes() == noise(1000)


def test_a_watcher_sends_nothing_again(card, store):
    make_tree(card.path, {"a": b"1", "b": b"2"})
    with closing(Watcher(card.path)) as watcher:
        assert watch(watcher, store, [0, 2]) == ["a", "b"]
    renumber(card, ["a", "b"])
    with closing(Watcher(card.path)) as watcher:
        assert watch(watcher, store, [0, 2]) == []


def test_a_card_mounted_below_out(tmp_path, card):
    tree = make_tree(tmp_path / "in/card", {"sub/a": noise(1000)})
    with closing(FolderStore(card.path.parent, overwrite=True)) as store:
        send_start(PathPayload([tree]), store, 500)
        assert send(PathPayload([tree]), store) == 500
    assert (card.path / "sub/a").read_bytes() == noise(1000)
    assert (os.listdir(card.path.parent), os.listdir(card.path)) == (["card"], ["sub"])
