"""A sink's answers to a Listing. Folders and links need no content, so they are made here."""

import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.digests import DigestCache
from rrnc_net.daemon.files.exchange import modes, records
from rrnc_net.daemon.files.exchange.answers import Code
from rrnc_net.daemon.files.exchange.partials import Partials
from rrnc_net.daemon.files.exchange.records import FACTS, Begin, Listing
from rrnc_net.daemon.files.listing import Row
from rrnc_net.daemon.files.names import are_plainly_good, check_received
from rrnc_net.daemon.files.out_folder import OutFolder
from rrnc_net.errors import TransferError

_LINK_DRAFT = b"link"
_KINDS = {stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK}


class Question(NamedTuple):
    name: bytes
    base: bytes
    mode: int
    size: int
    mtime_ns: int
    proof: bytes


class Findings(NamedTuple):
    questions: list[Question]
    codes: bytearray
    lengths: dict[int, int]  # by row
    refusals: dict[int, TransferError]


class Inventory:
    """`tick` is called often during long work, and raises once the store is closed."""

    def __init__(
        self,
        out: OutFolder,
        options: Begin,
        partials: Partials,
        cache: DigestCache,
        tick: Callable[[], None],
    ) -> None:
        self._out, self._partials, self._cache, self._tick = out, partials, cache, tick
        self._archive, self._dry_run = options

    def examine(self, listing: Listing) -> Findings:
        questions = _questions(listing)
        found = Findings(questions, bytearray([Code.LACKS]) * len(questions), {}, {})
        parent = listing.prefix[:-1]
        with ExitStack() as stack:
            try:
                if not self._dry_run:  # a probe would write
                    self._check_lookalikes(listing, found)
                folder = stack.enter_context(self._out.folder(parent, exact=True))
            except (OSError, TransferError) as error:
                if not (self._dry_run and isinstance(error, FileNotFoundError)):
                    cause = self._out.explain(parent, error)
                    found.refusals.update(dict.fromkeys(range(len(questions)), cause))
            else:
                self._examine_rows(folder, found)
        for index in found.refusals:
            found.codes[index] = Code.REFUSED
        return found

    def _check_lookalikes(self, listing: Listing, found: Findings) -> None:
        """Of names that are one on this file system, the first is taken."""
        rows = {question.name: index for index, question in enumerate(found.questions)}
        for prefix, *group in listing.lookalikes:
            for place, base in enumerate(group):
                self._tick()
                if place and listing.prefix.startswith(prefix + base + b"/"):
                    self._out.check_distinct(prefix[:-1], base, group[:place])
                elif place and prefix + base in rows:
                    try:
                        self._out.check_distinct(prefix[:-1], base, group[:place])
                    except (OSError, TransferError) as error:
                        found.refusals[rows[prefix + base]] = self._out.explain(
                            prefix + base, error
                        )

    def _examine_rows(self, folder: int, found: Findings) -> None:
        rows: list[Row | None] = []
        for question in found.questions:
            try:
                status = os.stat(question.base, dir_fd=folder, follow_symlinks=False)
                rows.append(Row.of(question.base, status))
            except OSError as error:
                if error.errno != errno.ENOENT:
                    found.refusals.setdefault(len(rows), self._out.explain(question.name, error))
                rows.append(None)
        cached = self._cache.look_up(rows)
        is_writable = (self._dry_run and self._archive) or os.access(
            ".", os.W_OK, dir_fd=folder, effective_ids=True
        )
        is_routine = not (found.refusals or self._partials.any_found)
        for index, (question, row) in enumerate(zip(found.questions, rows, strict=True)):
            # Nearly every file of a second run: its mode, size, mtime and digest are the same.
            is_same = row and cached[index] == question.proof and row[1:4] == question[2:5]
            if is_same and is_routine and b"~" not in question.base:
                found.codes[index] = Code.SAME
                continue
            if index in found.refusals:
                continue
            try:
                if row:
                    self._out.refuse_alias(folder, question.name)
                if stat.S_ISREG(question.mode):
                    code = self._file(folder, question, row, cached[index]) if row else Code.LACKS
                    if code is Code.LACKS and not is_writable:  # before its content crosses
                        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
                    if code is Code.LACKS and not self._dry_run:
                        name, _, _, size, mtime_ns, _ = question
                        if length := self._partials.promise(name, size, mtime_ns):
                            found.lengths[index] = length
                elif stat.S_ISDIR(question.mode):
                    code = self._folder(folder, question, row)
                else:
                    code = self._link(folder, question, row)
                found.codes[index] = code
            except (OSError, TransferError) as error:
                self._tick()
                found.refusals[index] = self._out.explain(question.name, error)

    def _file(self, folder: int, question: Question, row: Row, digest: bytes | None) -> Code:
        if stat.S_ISREG(row.mode) and row.size == question.size:
            if not question.proof:
                return Code.SHOW
            if (digest or self._hash(folder, question.name, row)) == question.proof:
                if (self._archive or self._out.overwrite) and not self._dry_run:
                    self._refresh(folder, question, row)
                self._partials.forget(question.name)
                return Code.SAME
        self._check_replaceable(question, row)
        return Code.LACKS

    def _check_replaceable(self, question: Question, row: Row) -> None:
        if stat.S_ISDIR(row.mode):
            raise self._out.folder_in_the_way(question.name)
        if not self._out.overwrite:
            raise self._out.conflict(question.name)

    def _hash(self, folder: int, name: bytes, row: Row) -> bytes | None:
        """None if it is changing, or may be replaced unread."""
        began_at_ns = time.time_ns()
        try:
            with system.opened(folder, row.base) as fd:
                digest = system.hash_start(fd, row.size, self._tick).digest()
                if not row.is_unchanged(os.fstat(fd)):
                    return None
        except PermissionError:
            if self._out.overwrite:
                return None
            raise
        self._out.sync_later(name.rpartition(b"/")[0], row.base)
        self._cache.remember(row, digest, began_at_ns)
        return digest

    def _refresh(self, folder: int, question: Question, row: Row) -> None:
        """Give an identical file the time and mode that a new copy would have."""
        mode = modes.final(question.mode, row.mode, self._archive)
        if (mode, question.mtime_ns) == (stat.S_IMODE(row.mode), row.mtime_ns):
            return
        with system.opened(folder, row.base) as fd:
            if row.is_unchanged(os.fstat(fd)):
                self._out.set_mode(fd, question.name, mode)
                self._out.set_mtime(fd, question.name, question.mtime_ns)
                self._out.sync_later(question.name.rpartition(b"/")[0], row.base)

    def _folder(self, parent: int, question: Question, row: Row | None) -> Code:
        if row and not stat.S_ISDIR(row.mode):
            raise self._out.no_folder(question.name)
        if self._dry_run:
            return Code.SAME if row else Code.LACKS
        if row:
            if self._archive and row.mode & 0o700 != 0o700:  # until its FolderEnd
                with system.opened(parent, row.base) as fd:
                    self._out.set_mode(fd, question.name, stat.S_IMODE(row.mode) | 0o700)
            return Code.SAME
        mode = modes.to_create(question.mode)
        with suppress(FileExistsError):  # another sink may share the folder
            self._partials.with_room(
                question.name, lambda: os.mkdir(question.base, mode, dir_fd=parent)
            )
        self._out.sync_later(question.name.rpartition(b"/")[0])
        return Code.LACKS

    def _link(self, folder: int, question: Question, row: Row | None) -> Code:
        name, base, _, _, mtime_ns, target = question
        if row and stat.S_ISLNK(row.mode) and os.readlink(base, dir_fd=folder) == target:
            return Code.SAME
        if row:
            self._check_replaceable(question, row)
        if self._dry_run:
            return Code.LACKS
        place, made = (
            (self._partials.workspace_for(name).folder, _LINK_DRAFT) if row else (folder, base)
        )
        try:
            self._partials.with_room(name, lambda: os.symlink(target, made, dir_fd=place))
        except OSError as error:
            if error.errno in system.NOT_OFFERED:
                raise self._out.no_links(name) from None
            raise
        with suppress(OSError, OverflowError):
            os.utime(made, ns=(mtime_ns, mtime_ns), dir_fd=place, follow_symlinks=False)
        if row:
            try:
                os.rename(made, base, src_dir_fd=place, dst_dir_fd=folder)
            except OSError:
                os.unlink(made, dir_fd=place)
                raise
        self._out.sync_later(name.rpartition(b"/")[0])
        return Code.LACKS


def _questions(listing: Listing) -> list[Question]:
    """Check everything in a Listing that the Reader has not."""
    prefix, bases, proofs = listing.prefix, listing.bases.split(b"/"), listing.proofs
    if (
        not len(bases) == len(proofs) == len(listing.facts) / FACTS.size <= limits.LISTING_ROWS
        or set(map(type, proofs)) != {bytes}
        or any(
            type(one) is not list or set(map(type, one)) != {bytes} for one in listing.lookalikes
        )
        or any(one[-1:] not in (b"", b"/") for one in (prefix, *(g[0] for g in listing.lookalikes)))
    ):
        raise records.malformed()
    for base in bases[:1] if are_plainly_good(prefix, bases) else bases:
        check_received(prefix + base)
    for above, *group in listing.lookalikes:
        for base in group:
            check_received(above + base)
            if b"/" in base:
                raise records.malformed()
    questions = [
        tuple.__new__(Question, (prefix + base, base, *facts, proof))
        for base, facts, proof in zip(bases, FACTS.iter_unpack(listing.facts), proofs, strict=True)
    ]
    kinds = {question.mode & ~0o7777 for question in questions}
    targets = (one.proof for one in questions if stat.S_ISLNK(one.mode))
    if kinds - _KINDS or (stat.S_IFLNK in kinds and b"\0" in b"".join(targets)):
        raise records.malformed()
    return questions
