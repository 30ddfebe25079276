"""Receives one stream after another into a folder."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rrnc_net.daemon.files import mounts, system
from rrnc_net.daemon.files.names import AnyPath, printable
from rrnc_net.daemon.files.out_folder import OutFolder, write_error
from rrnc_net.daemon.files.reception import Reception
from rrnc_net.daemon.files.staging import Staging
from rrnc_net.daemon.files.store import Delivery
from rrnc_net.errors import ConfigError, TransferError


class FolderStore:
    """The store behind `--out DIR`. Use one for each transfer that runs at the same time."""

    def __init__(self, out: AnyPath, overwrite: bool = False) -> None:
        self._path = Path(os.fsdecode(out)).absolute()
        self._overwrite = overwrite
        self._stop = system.Stop()
        self._lock = threading.RLock()
        self._deliveries: list[Delivery] = []
        self._failure: TransferError | None = None
        self._out: OutFolder | None = None
        self._staging: Staging | None = None
        self._reception: Reception | None = None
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

    def open(self, content_id: bytes, size: int | None) -> int:
        self.suspend()
        self._failure = None
        with self._working():
            mounts.forget()
            _make_folder(self._path)  # it may have been removed since the last transfer
            self._out = OutFolder(self._path, self._overwrite, self._stop)
            self._staging = Staging(self._out, content_id, resumable=size is not None)
            self._reception = Reception(
                self._out, self._staging, size, self._deliveries.append, self._stop
            )
            return self._reception.resume()

    def write(self, chunk: bytes | memoryview) -> None:
        with self._working():
            self._current().write(chunk)

    def commit(self) -> None:
        with self._working():
            self._current().commit()

    def take_deliveries(self) -> list[Delivery]:
        taken = self._deliveries[:]
        del self._deliveries[: len(taken)]
        return taken

    def suspend(self) -> None:
        with self._lock:
            self._end(keep=self._reception is not None and self._reception.worth_keeping)

    def release(self) -> None:
        with self._lock:
            if self._reception and self._reception.committed:
                self._end(keep=False)

    def close(self) -> None:
        self._stop.set()
        self.suspend()

    def _current(self) -> Reception:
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
