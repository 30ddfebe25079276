"""Joins the pieces of a stream, where a copy costs less than handling each."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from rrnc_net import limits

_SMALL_BYTES = 256 * limits.KIB  # below this, BLAKE3 and writes are up to twice as slow


def join_small(pieces: Iterable[bytes | memoryview]) -> Iterator[bytes | memoryview]:
    for is_small, alike in groupby(pieces, lambda piece: len(piece) < _SMALL_BYTES):
        if is_small:
            yield b"".join(alike)
        else:
            yield from alike
