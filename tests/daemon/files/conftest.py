import os
import shutil
import tempfile
from pathlib import Path

import pytest

from rrnc_net.daemon.files import FolderStore
from rrnc_net.daemon.files.exchange import sender


@pytest.fixture(autouse=True)
def untimed_turns(monkeypatch):
    """How much a sender's read returns must not depend on the machine's speed."""
    monkeypatch.setattr(sender, "_TURN_SECONDS", float("inf"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def store(out):
    store = FolderStore(out)
    yield store
    store.close()


@pytest.fixture
def pipe():
    reader, writer = os.pipe()
    with open(reader, "rb", buffering=0) as read_end, open(writer, "wb", buffering=0) as write_end:
        yield read_end, write_end


@pytest.fixture
def user_path():
    """A folder in which permissions count: root runs the test as an ordinary user."""
    path, user = Path(tempfile.mkdtemp()), os.geteuid()
    if user == 0:
        os.chown(path, 65534, -1)
        os.seteuid(65534)
    yield path
    os.seteuid(user)
    for folder, names, _ in os.walk(path):
        for name in names:
            os.chmod(os.path.join(folder, name), 0o700)
    shutil.rmtree(path)
