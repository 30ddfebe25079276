import os
import subprocess

import pytest

from rrnc_net.daemon.files import digests
from tests.daemon.files.helpers import make_tree, noise


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RRNC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def settled(monkeypatch):
    """Digests are cached however new a file is."""
    monkeypatch.setattr(digests, "_SETTLED_NS", -(10**10))


@pytest.fixture
def tree(tmp_path):
    files = {"a": noise(3000, 1), "b/c": noise(5000, 2), "b/d": b"", "e": noise(100, 3), "f": None}
    return make_tree(tmp_path / "in" / "t", files)


@pytest.fixture
def umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 6 MB."""
    disk = tmp_path / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=6000k", "none", disk]
    if os.geteuid() or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting a small tmpfs needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)
