"""Asks a file system what it makes of a name, by trying it on an empty file.

Neither its type nor inode numbers can tell: ext4 ignores case folder by folder, and FUSE gives
each spelling of one file its own number.
"""

import errno
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.lookalikes import folded
from rrnc_net.daemon.files.workspace import Workspace

# Drivers do not agree on how to refuse a name: exFAT says EINVAL in Linux, and ENOENT in FUSE.
REFUSALS = frozenset({errno.EINVAL, errno.ENOENT, errno.EILSEQ, errno.ENAMETOOLONG})

_SHORT_NAME = re.compile(rb"(?=[^.]{3,8}(\.|$))[^.]+~[^.]+(\.[^.]{1,3})?")  # as LONGFI~1.TXT
_PROBE_ID = b"\0"  # shorter than any content id


def forbidden(folder: int, parts: Iterable[bytes]) -> tuple[bytes, OSError] | None:
    """Return the first of `parts` that no file in `folder` may be called, and the refusal."""
    with _scratch(folder) as scratch:
        for part in parts:
            try:
                _create(scratch, part)
            except OSError as error:
                if error.errno not in REFUSALS:
                    raise
                return part, error
            os.unlink(part, dir_fd=scratch)
    return None


def same_file(folder: int, part: bytes, others: Iterable[bytes]) -> bytes | None:
    """Return the one of `others` that names the same file as `part` in `folder`, if any does."""
    try:
        with _scratch(folder) as scratch:
            _create(scratch, part)
            return next((other for other in others if system.status(scratch, other)), None)
    except PermissionError:
        # Nothing can be made here, so names that stand side by side are all that can arrive.
        if {part, *others} <= set(map(os.fsencode, os.listdir(folder))):
            return None
        raise


def long_name(folder: int, part: bytes) -> bytes | None:
    """If `part` is the 8.3 alias that FAT or SMB gave to another name, return that (or b"")."""
    if not _SHORT_NAME.fullmatch(part) or not (alias := system.status(folder, part)):
        return None
    listed = list(map(os.fsencode, os.listdir(folder)))
    if part in listed or folded(part) in map(folded, listed):
        return None
    for name in listed:
        if (status := system.status(folder, name)) and os.path.samestat(status, alias):
            return name
    return b""


def _create(folder: int, name: bytes) -> None:
    os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder))


@contextmanager
def _scratch(folder: int) -> Iterator[int]:
    """An empty folder below `folder`, whose rules for names it inherits."""
    with ExitStack() as stack:
        workspace = Workspace.claim(folder, _PROBE_ID, resumable=False)
        stack.callback(workspace.discard)
        name = os.urandom(4).hex()  # a killed sink may have left one
        os.mkdir(name, dir_fd=workspace.folder)
        scratch = os.open(name, system.FOLDER | os.O_NOFOLLOW, dir_fd=workspace.folder)
        yield stack.enter_context(system.closing(scratch))
