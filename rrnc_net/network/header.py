"""The header of a coded packet. It stands here because it sets how long a network's rows are."""

import struct

NAME_BYTES = 14

# Each field follows the msgpack marker of its fixed-width type. The row follows the last.
FIELDS = {
    "version": (b"\x99", "B"),  # the marker opens an array of nine
    "kind": (b"", "B"),
    "sequence": (b"\xce", "I"),
    "total": (b"\xcd", "H"),
    "route": (b"\xcc", "B"),
    "size": (b"\xcd", "H"),
    "phase": (b"\xcd", "H"),
    "name": (b"\xc4" + bytes([NAME_BYTES]), f"{NAME_BYTES}s"),
    "width": (b"\xc5", "H"),
}

MARKERS = tuple(marker for marker, _ in FIELDS.values())
_CODES = [f"{len(marker)}s{code}" for marker, code in FIELDS.values()]
HEADER = struct.Struct(">" + "".join(_CODES))  # markers and fields alternate


def columns(field: str) -> slice:
    """Where a field lies in the header."""
    end = struct.calcsize(">" + "".join(_CODES[: list(FIELDS).index(field) + 1]))
    return slice(end - struct.calcsize(">" + FIELDS[field][1]), end)
