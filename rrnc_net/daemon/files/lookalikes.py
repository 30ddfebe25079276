"""Names that some file system takes for one: by letter case, Unicode form or trailing dots.

This only finds the suspects, and errs towards too many. The file system has the last word.
"""

import unicodedata
from collections.abc import Iterator

from rrnc_net import limits
from rrnc_net.daemon.files.stream_format import Entry, Kind
from rrnc_net.errors import TransferError


def folded(name: bytes) -> bytes:
    """What a name has in common with its lookalikes."""
    return b"/".join(_fold(part).rstrip(b". ") for part in name.split(b"/"))


def groups(bases: list[bytes]) -> dict[bytes, list[bytes]]:
    """For each of one folder's names that has lookalikes: them all, in the order given."""
    joined = b"/".join(bases) + b"/"
    is_plain = joined.isascii() and b"./" not in joined and b" /" not in joined
    if is_plain and len(set(joined.lower().split(b"/"))) > len(bases):  # as most folders are
        return {}
    by_key: dict[bytes, list[bytes]] = {}
    for base in bases:
        by_key.setdefault(folded(base), []).append(base)
    return {base: group for group in by_key.values() if len(group) > 1 for base in group}


def _fold(part: bytes) -> bytes:
    if part.isascii():
        return part.lower()
    try:
        text = part.decode()
    except UnicodeDecodeError:
        text = part.decode("latin-1")
    # exFAT and NTFS compare in upper case, APFS and ext4 by case folding.
    text = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).upper().casefold())
    return "".join(char for char in text if not _is_ignorable(char)).encode()


def _is_ignorable(char: str) -> bool:
    """HFS+ skips format characters, and ext4 variation selectors too."""
    return unicodedata.category(char) == "Cf" or "\ufe00" <= char <= "\ufe0f"


class _Folder:
    __slots__ = ("folders", "spellings")

    def __init__(self) -> None:
        self.spellings: dict[bytes, tuple[bytes, ...]] = {}  # by folded name
        self.folders: dict[bytes, _Folder] = {}


class SeenNames:
    """The names in each folder of a stream, kept until the folder's own entry closes it."""

    def __init__(self) -> None:
        self._top = _Folder()
        self._count = 0

    def add(self, entry: Entry) -> Iterator[tuple[bytes, bytes, tuple[bytes, ...]]]:
        """Yield each new part of the name that has lookalikes: its parent, itself, and those."""
        parts = entry.name.split(b"/")
        folder = self._top
        for depth, part in enumerate(parts):
            if depth:
                folder = folder.folders.setdefault(parts[depth - 1], _Folder())
            key = folded(part)
            others = folder.spellings.get(key, ())
            if part in others:
                continue
            if others:
                yield b"/".join(parts[:depth]), part, others
            if self._count >= limits.OPEN_NAMES:
                raise TransferError(
                    f"the source sends more than {limits.OPEN_NAMES:,} names in one folder and "
                    "its parents: send them in several runs"
                )
            folder.spellings[key] = (*others, part)
            self._count += 1
        if entry.kind is Kind.FOLDER and (closed := folder.folders.pop(parts[-1], None)):
            self._forget(closed)

    def _forget(self, closed: _Folder) -> None:
        stack = [closed]
        while stack:
            folder = stack.pop()
            self._count -= sum(map(len, folder.spellings.values()))
            stack.extend(folder.folders.values())
