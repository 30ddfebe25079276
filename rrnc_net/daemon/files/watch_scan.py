"""What a watched folder holds, and how a batch of it is listed."""

import os
import stat
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from rrnc_net.daemon.files.exclusions import Exclusions
from rrnc_net.daemon.files.listing import (
    EXCLUDED,
    LINK,
    Folder,
    Item,
    Omissions,
    Row,
    Skipped,
    walk,
)
from rrnc_net.daemon.files.names import printable
from rrnc_net.errors import TransferError

_UNFINISHED = (b".part", b".partial", b".tmp", b".crdownload")


class Scan(NamedTuple):
    present: dict[bytes, Item]  # files and links, by name
    folders: dict[bytes, Item]
    skipped: set[Skipped]
    held_back: set[Skipped]  # by the rule for names of unfinished files
    unreadable: tuple[bytes, ...]  # prefixes


def scan(top: bytes, own_files: Collection[bytes], rules: Exclusions, links: bool) -> Scan:
    own_bases, held_back = set(map(os.path.basename, own_files)), set()

    def unwanted(folder: Folder, row: Row) -> str | None:
        if row.base in own_bases and folder.item(row).path in own_files:
            return EXCLUDED
        name, is_folder = folder.prefix + row.base, stat.S_ISDIR(row.mode)
        if rules.excludes(name, is_folder):
            return EXCLUDED
        if reason := _looks_unfinished(row.base, rules.wishes(name, is_folder)):
            held_back.add(Skipped(printable(folder.item(row).path), reason))
            return EXCLUDED
        return None

    omitted, found = Omissions(), Scan({}, {}, set(), held_back, ())
    try:
        root = Item(top, b"", Row.of(b"", os.stat(top)))
    except OSError as error:
        raise TransferError(f"cannot watch {printable(top)}: {error.strerror}") from error
    for folder in walk(root, links, unwanted, omitted):
        for item in map(folder.item, folder.rows):
            (found.folders if item.is_folder else found.present)[item.name] = item
    found.skipped.update(one for one in omitted.skipped if one.reason != EXCLUDED)
    for item, cause in omitted.unreadable:
        if item is root:
            raise TransferError(f"cannot watch {printable(top)}: {cause}")
        found.skipped.add(Skipped(printable(item.path), f"cannot be read: {cause}"))
    return found._replace(unreadable=tuple(item.name + b"/" for item, _ in omitted.unreadable))


def _looks_unfinished(base: bytes, wishes: Iterable[str]) -> str | None:
    """Only a pattern that spells the mark out lifts the rule: !*.csv does not ask for .half.csv."""
    advice = "to send such names, make the first pattern --exclude"
    if base.startswith(b"."):
        if not any(wish.startswith(".") for wish in wishes):
            return f"its name starts with a dot; {advice} '!.*'"
    elif base.lower().endswith(_UNFINISHED):
        ending = base[base.rindex(b".") :].decode()
        if not any(wish.endswith(ending) for wish in wishes):
            return f"its name marks it as unfinished; {advice} '!*{ending}'"
    return None


class Batch:
    """Files that have settled. One that changes after all must settle again, so it fails."""

    attempts = 1

    def __init__(self, items: list[Item], folders: dict[bytes, Item]) -> None:
        self._items, self._folders = items, folders
        self.identity = b"\0".join(item.path for item in items)

    def folders(self, links: bool, omitted: Omissions) -> Iterator[Folder]:
        by_prefix: dict[bytes, dict[bytes, Item]] = {}
        for item in self._items:
            member: Item | None = item
            while member:
                prefix = member.name.removesuffix(member.row.base)
                by_prefix.setdefault(prefix, {})[member.name] = member
                member = self._folders.get(prefix[:-1])
        for prefix in sorted(by_prefix):  # a folder before those that it holds
            members = list(by_prefix[prefix].values())
            path, own = os.path.dirname(members[0].path), self._folders.get(prefix[:-1])
            yield Folder(path, prefix, [one.row for one in members], own=own and own.row)

    def plain_items(self, omitted: Omissions) -> list[Item]:
        omitted.skipped += (
            Skipped(printable(one.path), LINK) for one in self._items if one.is_link
        )
        return [item for item in self._items if not item.is_link]
