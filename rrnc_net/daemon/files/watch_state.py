"""The file in which a watcher remembers what has been delivered."""

import os

import msgpack

from rrnc_net.daemon import log
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.listing import Stamp
from rrnc_net.daemon.files.names import printable
from rrnc_net.errors import ConfigError, TransferError

_FORMAT = "rrnc-watch"
_VERSION = 1


class WatchState:
    """The stamp that each file had when it was delivered. One process at a time may use it."""

    def __init__(self, path: bytes) -> None:
        self._path = path
        self._draft = path + b".new"
        lock = path + b".lock"
        self.own_files = (path, self._draft, lock)
        try:
            self._lock = os.fdopen(os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600))
        except OSError as error:
            raise ConfigError(self._cannot_keep(error)) from None
        try:
            self._take_lock()
            self.delivered = self._load()
            self._write()  # fail now, not after the first transfer
        except OSError as error:
            self.close()
            raise ConfigError(self._cannot_keep(error)) from None
        except ConfigError:
            self.close()
            raise

    def save(self) -> None:
        try:
            self._write()
        except OSError as error:
            raise TransferError(self._cannot_keep(error)) from error

    def close(self) -> None:
        self._lock.close()

    def _take_lock(self) -> None:
        path = printable(self._path)
        try:
            if not system.try_lock(self._lock.fileno()):
                raise ConfigError(f"another source is already watching with {path}")
        except system.NoLocksError:
            log.warning("the watch state cannot be locked: run only one source on it", path=path)

    def _load(self) -> dict[bytes, Stamp]:
        try:
            with open(self._path, "rb") as file:
                kind, version, rows = msgpack.unpackb(file.read())
            if (kind, version) == (_FORMAT, _VERSION):
                return {_name(row[0]): Stamp(*map(int, row[1:])) for row in rows}
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError, LookupError, OverflowError, msgpack.UnpackException):
            pass
        raise ConfigError(
            f"{printable(self._path)} is damaged, or is not a watch state of version {_VERSION}: "
            "remove it to send every file again"
        )

    def _write(self) -> None:
        # A time after the year 2262 would not fit msgpack's integers.
        rows = [[name, *map(str, stamp)] for name, stamp in sorted(self.delivered.items())]
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        with system.closing(os.open(self._draft, flags, 0o600)) as fd:
            system.write_all(fd, msgpack.packb([_FORMAT, _VERSION, rows]), 0)
            system.sync(fd)
        os.replace(self._draft, self._path)
        with system.closing(os.open(os.path.dirname(self._path), system.FOLDER)) as folder:
            system.sync_if_possible(folder)

    def _cannot_keep(self, error: OSError) -> str:
        return f"cannot keep the watch state in {printable(self._path)}: {error.strerror}"


def _name(value: object) -> bytes:
    if not isinstance(value, bytes):
        raise TypeError
    return value
