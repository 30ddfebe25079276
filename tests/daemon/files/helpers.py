import itertools
import os
import random
import signal
import stat

from rrnc_net.daemon.files import (
    Arguments,
    BytesPayload,
    Delivery,
    Exclusions,
    FileSet,
    Options,
    system,
)

STATE = ".rrnc-partial"
MTIME_NS = 1_700_000_000_123_456_789


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def failing(code):
    def call(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return call


def kill_at(call_number, functions):
    """Have this process killed at that call of these functions of `os`, or of `rename_new`."""
    calls = itertools.count()

    def doomed(call):
        def counted(*args, **kwargs):
            if next(calls) == call_number:
                os.kill(os.getpid(), signal.SIGKILL)
            return call(*args, **kwargs)

        return counted

    for name in functions.split():
        setattr(os, name, doomed(getattr(os, name)))
    system.rename_new = doomed(system.rename_new)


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


def file_set(*paths, exclude=(), **options):
    return FileSet(Arguments(paths, Exclusions(exclude)), Options(**options))


class Talk:
    """One transfer in stream version 2, without a network. The sinks are named 0, 1 and so on."""

    def __init__(self, files, *stores):
        self.files, self.stores = files, {str(index): store for index, store in enumerate(stores)}
        self.receivers = {
            sink: store.converse(files.content_id, int(sink)) for sink, store in self.stores.items()
        }
        self.sender = files.converse({sink: int(sink) for sink in self.stores})
        self.stream = bytearray()
        self.round_trips = 0

    def step(self, limit=1 << 20):
        chunk = b"".join(self.sender.read(limit))
        self.stream += chunk
        for store in self.stores.values():
            store.write(chunk)
        if self.sender.waiting:
            self.round_trips += 1
            self.answer()

    def answer(self):
        for sink, receiver in self.receivers.items():
            self.files.receive(sink, receiver.answers.take())

    def until(self, stream_bytes):
        while len(self.stream) < stream_bytes:
            assert not self.sender.ended
            self.step(limit=1)
        return self

    def finish(self):
        while not self.sender.ended:
            self.step()
        for store in self.stores.values():
            store.commit()
            store.release()
        self.answer()
        self.files.close()
        # The two ends must never disagree on whether all is there.
        for sink, receiver in self.receivers.items():
            assert bool(receiver.shortfall) == bool(self.files.confirm(sink))
        self.sent, self.already_there = (
            list(map(os.fsdecode, names)) for names in self.files.outcomes()
        )
        self.failed = {os.fsdecode(one.name): one.reason for one in self.files.failures()}
        return self


def sync(tree, *stores, **options):
    return Talk(file_set(tree, **options), *stores).finish()


def listed(files):
    """How many files a watcher's batch has, and their bytes."""
    payload = files.plain([])
    return payload.files, payload.file_bytes


def watch(watcher, store, times, failures=None):
    """Poll and send at the given times, and return the names that arrived."""
    names = []
    for now in times:
        if files := watcher.poll(now):
            failed = Talk(files, store).finish().failed
            names += [one.name for one in store.take_deliveries() if isinstance(one, Delivery)]
            if failed:
                watcher.partly_delivered(files)
            else:
                watcher.delivered(files)
            if failures is not None:
                failures += failed.values()
    return sorted(names)
