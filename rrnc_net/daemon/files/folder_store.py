"""Receives one stream after another into a folder."""

import os
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import compress
from pathlib import Path

from rrnc_net import limits
from rrnc_net.daemon.files import mounts, system
from rrnc_net.daemon.files.exchange.partials import drop_expired
from rrnc_net.daemon.files.exchange.receiver import Receiver
from rrnc_net.daemon.files.names import AnyPath, printable
from rrnc_net.daemon.files.out_folder import OutFolder, write_error
from rrnc_net.daemon.files.reception import Reception
from rrnc_net.daemon.files.staging import Staging
from rrnc_net.daemon.files.store import Delivery, Present
from rrnc_net.errors import ConfigError, TransferError


class FolderStore:
    """The store behind `--out DIR`. Use one for each transfer that runs at the same time."""

    def __init__(self, out: AnyPath, overwrite: bool = False) -> None:
        self._path = Path(os.fsdecode(out)).absolute()
        self._overwrite = overwrite
        self._stop = system.Stop()
        self._lock = threading.RLock()
        self._deliveries: list[Delivery | Present] = []
        self._failure: TransferError | None = None
        self._out: OutFolder | None = None
        self._staging: Staging | None = None
        self._reception: Reception | Receiver | None = None
        self._told: tuple[bytes, set[int]] = b"", set()  # a run's id, and its deliveries' hashes
        try:
            _make_folder(self._path)
        except OSError as error:
            raise ConfigError(
                f"cannot use {printable(out)} as the output folder: {error.strerror}"
            ) from None
        if not os.access(self._path, os.R_OK | os.W_OK | os.X_OK, effective_ids=True):
            raise ConfigError(
                f"the output folder {printable(out)} is not writable: check its permissions, "
                "and that its file system is not read-only"
            )

    def another(self) -> "FolderStore":
        return FolderStore(self._path, self._overwrite)

    def open(self, content_id: bytes, size: int | None) -> int:
        with self._beginning() as out:
            self._staging = Staging(out, content_id, resumable=size is not None)
            self._reception = Reception(
                out, self._staging, size, self._deliveries.append, self._stop
            )
            return self._reception.resume()

    def converse(self, content_id: bytes, index: int) -> Receiver:
        """Like `open`, for stream version 2. `index` is this sink's place among the sinks."""
        with self._beginning() as out:
            if content_id != self._told[0]:
                self._told = content_id, set()
            self._reception = Receiver(out, index, self._deliver_once, self._stop)
            return self._reception

    def expire(self) -> None:
        """Between transfers, drop the partial copies that are too old."""
        with self._lock, suppress(OSError, TransferError):
            if not self._out:
                with closing(OutFolder(self._path, False, self._stop)) as out:
                    drop_expired(out)

    def write(self, chunk: bytes | memoryview) -> None:
        with self._working():
            self._current().write(chunk)

    def commit(self) -> None:
        with self._working():
            self._current().commit()

    def take_deliveries(self) -> list[Delivery | Present]:
        taken = self._deliveries[:]
        del self._deliveries[: len(taken)]
        return taken

    def suspend(self) -> None:
        with self._lock:
            self._end(keep=isinstance(self._reception, Reception) and self._reception.worth_keeping)

    def release(self) -> None:
        with self._lock:
            if self._reception and self._reception.committed:
                self._end(keep=False)
                self._told = b"", set()

    def close(self) -> None:
        self._stop.set()
        self.suspend()

    def _deliver_once(self, news: Delivery | Present) -> None:
        """A run that is resumed finds its own files there already."""
        told = self._told[1]
        names = news.names if isinstance(news, Present) else [os.fsencode(news.name)]
        keys = list(map(hash, names))
        if isinstance(news, Present) and not told.isdisjoint(keys):
            untold = [key not in told for key in keys]
            names, sizes = list(compress(names, untold)), list(compress(news.sizes, untold))
            news = Present(news.folder, names, sizes, list(compress(news.digests, untold)))
        if len(told) < limits.OPEN_NAMES:
            told.update(keys)
        self._deliveries.append(news)

    @contextmanager
    def _beginning(self) -> Iterator[OutFolder]:
        self.suspend()
        self._failure = None
        with self._working():
            mounts.forget()
            _make_folder(self._path)  # it may have been removed since the last transfer
            self._out = OutFolder(self._path, self._overwrite, self._stop)
            yield self._out

    def _current(self) -> Reception | Receiver:
        if not self._reception:
            raise self._failure or TransferError("no transfer is open")
        return self._reception

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Suspend the transfer on any failure, so that nothing is written after a gap."""
        with self._lock:
            try:
                try:
                    self._stop.check()
                    yield
                except OSError as error:
                    raise write_error(self._path, error) from error
            except TransferError as failure:
                self._failure = type(failure)(*failure.args)  # holds no frames, so no chunk
                self.suspend()
                raise

    def _end(self, keep: bool) -> None:
        if self._reception:
            self._reception.close()
        if self._staging:
            self._staging.end(keep)
        if self._out:
            self._out.close()
        self._reception = self._staging = self._out = None


def _make_folder(path: Path) -> None:
    """Create a folder and its parents, durably."""
    missing = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in missing:
        with system.closing(os.open(folder.parent, system.FOLDER)) as parent:
            system.sync_if_possible(parent)
