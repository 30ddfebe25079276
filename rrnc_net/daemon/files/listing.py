"""Finds what a source sends: the files and folders under its arguments, in a fixed order."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rrnc_net.daemon.files import mounts, system
from rrnc_net.daemon.files.names import AnyPath, checked_name, name_fault, printable
from rrnc_net.errors import ConfigError


class Skipped(NamedTuple):
    """Something that is not sent. Both fields are safe to print."""

    path: str
    reason: str


class Stamp(NamedTuple):
    """Changes whenever a file does: a program can set the mtime back, but not the ctime.

    The ctime and the inode are 0 where the file system does not keep them.
    """

    size: int
    mtime_ns: int
    ctime_ns: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        ctime_ns = status.st_ctime_ns if mounts.keeps_ctime(status.st_dev) else 0
        inode = status.st_ino if mounts.keeps_inodes(status.st_dev) else 0
        return cls(status.st_size, status.st_mtime_ns, ctime_ns, inode)

    def matches(self, stored: "Stamp | None") -> bool:
        """Compare with a stored stamp, which may hold numbers that the file system made up."""
        return (
            stored is not None
            and (self.size, self.mtime_ns) == (stored.size, stored.mtime_ns)
            and self.ctime_ns in (0, stored.ctime_ns)
            and self.inode in (0, stored.inode)
        )


@dataclass(frozen=True, slots=True)
class Item:
    path: bytes
    name: bytes
    mode: int
    stamp: Stamp

    @classmethod
    def of(cls, path: bytes, name: bytes, status: os.stat_result) -> "Item":
        return cls(path, name, status.st_mode, Stamp.of(status))

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def fault(self) -> str | None:
        """Why this cannot be sent, if it cannot."""
        if stat.S_ISLNK(self.mode):
            return "a symbolic link"
        if not (self.is_folder or stat.S_ISREG(self.mode)):
            return "a special file (pipe, socket or device)"
        return name_fault(self.name)


def walk(
    top: Item, wanted: Callable[[Item], bool], on_error: Callable[[Item, OSError], None]
) -> Iterator[Item]:
    """Yield what is wanted under `top`, sorted by name, each folder after what it holds."""
    stack = [(top, False)]
    while stack:
        item, entered = stack.pop()
        if entered or not item.is_folder:
            yield item
            continue
        try:
            children = [child for child in _children(item) if wanted(child)]
        except OSError as error:
            on_error(item, error)
            continue
        stack.append((item, True))
        stack.extend((child, False) for child in reversed(children))


def _children(folder: Item) -> Iterator[Item]:
    for base in sorted(os.listdir(folder.path)):
        path = os.path.join(folder.path, base)
        try:
            status = os.lstat(path)
        except FileNotFoundError:
            continue  # deleted since the folder was read
        yield Item.of(path, os.path.join(folder.name, base), status)


def list_arguments(paths: Iterable[AnyPath]) -> tuple[list[Item], list[Skipped]]:
    """List a command line's paths, and raise ConfigError for any that cannot be sent."""
    mounts.forget()
    items: list[Item] = []
    skipped: list[Skipped] = []

    def wanted(item: Item) -> bool:
        if fault := item.fault:
            skipped.append(Skipped(printable(item.path), fault))
        return not fault

    def refuse(item: Item, error: OSError) -> None:
        raise _unreadable(item.path, error)

    for top in _arguments(paths):
        items.extend(walk(top, wanted, refuse))
    for item in items:
        try:
            os.close(os.open(item.path, system.READ))
        except OSError as error:
            refuse(item, error)
    return items, skipped


def _arguments(paths: Iterable[AnyPath]) -> Iterable[Item]:
    by_name: dict[bytes, Item] = {}
    for path in paths:
        item = _argument(os.fsencode(path))
        if other := by_name.get(item.name):
            raise ConfigError(
                f"{printable(other.path)} and {printable(item.path)} would both arrive as "
                f"'{printable(item.name)}': rename one, or send a folder that holds both"
            )
        by_name[item.name] = item
    if not by_name:
        raise ConfigError("nothing to send: name a file or a folder")
    return by_name.values()


def _argument(path: bytes) -> Item:
    if b"\0" in path:
        raise ConfigError(f"cannot read {printable(path)}: the path holds a NUL byte")
    try:
        status = os.stat(path)
        name = os.path.basename(path.rstrip(b"/"))
        if name in (b".", b".."):
            name = os.path.basename(os.path.realpath(path))
    except OSError as error:
        raise _unreadable(path, error) from None
    if not name:
        raise ConfigError("cannot send the root folder, which has no name: name what it holds")
    item = Item.of(path, checked_name(name), status)
    if fault := item.fault:
        raise ConfigError(f"{printable(path)} is {fault}: feed it to standard input and send '-'")
    return item


def _unreadable(path: bytes, error: OSError) -> ConfigError:
    return ConfigError(f"cannot read {printable(path)}: {error.strerror}")
