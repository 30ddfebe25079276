"""Finds what a source sends: the files, folders and links under its arguments, in a fixed order."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.daemon.files import mounts, system
from rrnc_net.daemon.files.exclusions import Exclusions
from rrnc_net.daemon.files.names import (
    CACHE_PREFIX,
    AnyPath,
    are_plainly_good,
    checked_name,
    name_fault,
    printable,
)
from rrnc_net.errors import ConfigError

LINK = "a symbolic link"
EXCLUDED = "excluded"

_LATEST_NS = 2**63 - 1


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

    def matches(self, stored: "Stamp | None") -> bool:
        """Compare with a stored stamp, which may hold numbers that the file system made up."""
        return (
            stored is not None
            and (self.size, self.mtime_ns) == (stored.size, stored.mtime_ns)
            and self.ctime_ns in (0, stored.ctime_ns)
            and self.inode in (0, stored.inode)
        )


class Row(NamedTuple):
    """One name in a folder, as stat describes it."""

    base: bytes
    mode: int
    size: int
    mtime_ns: int
    ctime_ns: int
    inode: int
    device: int

    @classmethod
    def of(cls, base: bytes, s: os.stat_result) -> "Row":
        fields = base, s.st_mode, s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino, s.st_dev
        return tuple.__new__(cls, fields)  # half the cost of cls(), a million times over

    @property
    def stamp(self) -> Stamp:
        ctime_ns = self.ctime_ns if mounts.keeps_ctime(self.device) else 0
        inode = self.inode if mounts.keeps_inodes(self.device) else 0
        return Stamp(self.size, self.mtime_ns, ctime_ns, inode)

    @property
    def wire_mtime_ns(self) -> int:
        return max(-_LATEST_NS, min(self.mtime_ns, _LATEST_NS))

    def is_unchanged(self, status: os.stat_result) -> bool:
        now = Row.of(self.base, status)
        return now == self or now.stamp == self.stamp


class Item(NamedTuple):
    """A row with its whole path, and the whole name that it arrives under."""

    path: bytes
    name: bytes
    row: Row

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.row.mode)

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.row.mode)


class Folder(NamedTuple):
    """Rows that share a folder. Each argument has one of its own, whose path is the row's."""

    path: bytes
    prefix: bytes  # of the rows' names: empty, or ending in a slash
    rows: list[Row]
    is_argument: bool = False
    own: Row | None = None  # as its parent listed it; None if the user named it

    def open(self) -> int:
        """Whoever may write to the tree must not lead us out of it, by a link put in the path."""
        fd = os.open(self.path, system.FOLDER)
        found, listed = Row.of(b"", os.fstat(fd)), self.own
        if listed and (found.device, found.stamp.inode) != (listed.device, listed.stamp.inode):
            os.close(fd)
            raise OSError(errno.ESTALE, "a folder was replaced after it had been listed")
        return fd

    def item(self, row: Row) -> Item:
        path = self.path if self.is_argument else os.path.join(self.path, row.base)
        return Item(path, self.prefix + row.base, row)


@dataclass
class Omissions:
    """What a walk passed over: by the rules, or because it could not be read."""

    skipped: list[Skipped] = field(default_factory=list)
    unreadable: list[tuple[Item, str]] = field(default_factory=list)


# Says why a row is left out, if it is.
Filter = Callable[[Folder, Row], str | None]


def walk(top: Item, links: bool, unwanted: Filter | None, omitted: Omissions) -> Iterator[Folder]:
    """Yield `top` and each folder under it, each before those that it holds, sorted by name."""
    stack = [top]
    while stack:
        item = stack.pop()
        prefix = item.name + b"/" if item.name else b""
        folder = Folder(item.path, prefix, [], own=None if item is top else item.row)
        try:
            rows = _read(folder)
        except OSError as error:
            omitted.unreadable.append((item, error.strerror or ""))
            continue
        names_are_good = are_plainly_good(folder.prefix, [row.base for row in rows])
        inner = []
        for row in rows:
            reason = unwanted and unwanted(folder, row)
            if not (reason or (names_are_good and stat.S_ISREG(row.mode))):
                reason = _fault(folder.item(row), links)
            if reason:
                omitted.skipped.append(Skipped(printable(folder.item(row).path), reason))
                continue
            folder.rows.append(row)
            if stat.S_ISDIR(row.mode):
                inner.append(folder.item(row))
        yield folder
        stack.extend(reversed(inner))


def _read(folder: Folder) -> list[Row]:
    rows = []
    with system.closing(folder.open()) as fd:
        for base in sorted(filter(None, os.fsencode("/".join(os.listdir(fd))).split(b"/"))):
            try:
                rows.append(Row.of(base, os.lstat(base, dir_fd=fd)))
            except FileNotFoundError:
                continue  # deleted since the folder was read
    return rows


def _fault(item: Item, links: bool) -> str | None:
    """Why this cannot be sent, if it cannot."""
    if item.is_link and not links:
        return LINK
    if not (item.is_folder or item.is_link or stat.S_ISREG(item.row.mode)):
        return "a special file (pipe, socket or device)"
    if item.row.base.startswith(CACHE_PREFIX):
        return "rrnc's cache of digests"
    return name_fault(item.name)


class Arguments:
    """A command line's paths. Making this raises ConfigError for any that cannot be sent."""

    attempts = limits.SEND_ATTEMPTS

    def __init__(self, paths: Iterable[AnyPath], exclusions: Exclusions | None = None) -> None:
        mounts.forget()
        self._exclusions = exclusions or Exclusions()
        self._excluded: list[Skipped] = []
        by_name: dict[bytes, Item] = {}
        for path in paths:
            item = _argument(os.fsencode(path))
            if self._exclusions.excludes(item.name, item.is_folder, is_argument=True):
                self._excluded.append(Skipped(printable(item.path), EXCLUDED))
            elif other := by_name.get(item.name):
                raise ConfigError(
                    f"{printable(other.path)} and {printable(item.path)} would both arrive as "
                    f"'{printable(item.name)}': rename one, or send a folder that holds both"
                )
            else:
                by_name[item.name] = _usable(item)
        if not by_name:
            hint = "every path is excluded" if self._excluded else "name a file or a folder"
            raise ConfigError(f"nothing to send: {hint}")
        self._tops = list(by_name.values())
        self.identity = b"\0".join(os.path.abspath(top.path) for top in self._tops)

    def folders(self, links: bool, omitted: Omissions) -> Iterator[Folder]:
        """List everything as it is now."""
        omitted.skipped += self._excluded
        for known in self._tops:
            try:
                top = known._replace(row=Row.of(known.name, os.stat(known.path)))
            except OSError as error:
                omitted.unreadable.append((known, error.strerror or ""))
                continue
            yield Folder(top.path, b"", [top.row], is_argument=True)
            if top.is_folder:
                yield from walk(top, links, self._filter(top), omitted)

    def plain_items(self, omitted: Omissions) -> list[Item]:
        """What can be read, in the order of stream version 1: each folder after what it holds."""
        order = {top.name: index for index, top in enumerate(self._tops)}
        after_any_name = b"\xff" * limits.PATH_BYTES

        def place(item: Item) -> tuple[int, list[bytes]]:
            parts = item.name.split(b"/")
            return order[parts[0]], [*parts, after_any_name] if item.is_folder else parts

        items = []
        for folder in self.folders(False, omitted):
            for item in map(folder.item, folder.rows):
                try:
                    if not item.is_folder:
                        os.close(os.open(item.path, system.READ))
                    items.append(item)
                except OSError as error:
                    omitted.unreadable.append((item, error.strerror or ""))
        return sorted(items, key=place)

    def _filter(self, top: Item) -> Filter | None:
        rules, start = self._exclusions.below(top.path, top.name), len(top.name) + 1

        def unwanted(folder: Folder, row: Row) -> str | None:
            excluded = rules.excludes(folder.prefix[start:] + row.base, stat.S_ISDIR(row.mode))
            return EXCLUDED if excluded else None

        return unwanted if rules else None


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
    return Item(path, name, Row.of(name, status))


def _usable(item: Item) -> Item:
    checked_name(item.name)
    if fault := _fault(item, links=False):
        raise ConfigError(
            f"{printable(item.path)} is {fault}: feed it to standard input and send '-'"
        )
    try:
        os.close(os.open(item.path, system.READ))
    except OSError as error:
        raise _unreadable(item.path, error) from None
    return item


def _unreadable(path: bytes, error: OSError) -> ConfigError:
    return ConfigError(f"cannot read {printable(path)}: {error.strerror}")
