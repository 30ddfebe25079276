"""Cuts folders into the pages that Listings carry."""

import stat
from collections.abc import Iterator

from rrnc_net import limits
from rrnc_net.daemon.files import lookalikes
from rrnc_net.daemon.files.listing import Folder, Row


class Pager:
    """Tells each page which of its names, and of its folders' names, have lookalikes."""

    def __init__(self) -> None:
        self._inherited: dict[bytes, list[list[bytes]]] = {}  # by prefix
        self._arguments: dict[bytes, list[bytes]] = {}  # by folded name

    def pages(self, folder: Folder) -> Iterator[tuple[list[Row], list[list[bytes]]]]:
        bases, prefix = [row.base for row in folder.rows], folder.prefix
        if folder.is_argument:
            group = self._arguments.setdefault(lookalikes.folded(bases[0]), [])
            group += bases
            groups = {bases[0]: group[:]} if group[1:] else {}
        else:
            groups = lookalikes.groups(bases)
        above = self._inherited.pop(prefix, [])
        for row in folder.rows if above or groups else ():
            if stat.S_ISDIR(row.mode):
                own = [[prefix, *groups[row.base]]] if row.base in groups else []
                self._inherited[prefix + row.base + b"/"] = above + own
        for start in range(0, len(bases), limits.LISTING_ROWS):
            page = slice(start, start + limits.LISTING_ROWS)
            met = {groups[base][0]: groups[base] for base in bases[page] if base in groups}
            yield folder.rows[page], above + [[prefix, *group] for group in met.values()]
