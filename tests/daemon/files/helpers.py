import os
import random
import stat

from rrnc_net.daemon.files import BytesPayload
from rrnc_net.errors import TransferError

STATE = ".rrnc-partial"
MTIME_NS = 1_700_000_000_123_456_789


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def failing(code):
    def call(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return call


def make_tree(root, files):
    """Create files from a mapping of names to content; None makes a folder."""
    for name, content in files.items():
        path = root / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            path.mkdir()
        else:
            path.write_bytes(content)
    return root


def snapshot(root):
    return {
        str(path.relative_to(root)): (
            None if path.is_dir() else path.read_bytes(),
            path.stat().st_mtime_ns,
            bool(path.stat().st_mode & stat.S_IXUSR),
        )
        for path in root.rglob("*")
    }


def read_all(payload, limit=1 << 20):
    pieces = []
    while piece := payload.read(limit):
        assert len(piece) <= limit
        pieces.append(bytes(piece))
    return b"".join(pieces)


def send(payload, store, limit=1 << 20):
    """Run a transfer to its end, and return the offset that it started at."""
    offset = store.open(payload.content_id, payload.size)
    payload.seek(offset)
    while piece := payload.read(limit):
        store.write(piece)
    store.commit()
    store.release()
    return offset


def send_start(payload, store, length):
    assert store.open(payload.content_id, payload.size) == 0
    payload.seek(0)
    store.write(payload.read(length))


def send_bytes(store, name, content):
    return send(BytesPayload(content, name), store)


def send_raw(store, stream, size=None):
    store.open(bytes(32), size)
    store.write(stream)
    store.commit()
    store.release()


def watch(watcher, store, times, failures=None):
    """Poll and send at the given times, and return the names that were confirmed."""
    names = []
    for now in times:
        if payload := watcher.poll(now):
            try:
                send(payload, store)
            except TransferError as error:
                store.take_deliveries()
                watcher.failed(payload)
                if failures is not None:
                    failures.append(str(error))
            else:
                names += [delivery.name for delivery in store.take_deliveries()]
                watcher.delivered(payload)
    return sorted(names)
