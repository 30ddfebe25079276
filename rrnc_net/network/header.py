"""The header of a coded packet. It stands here because it sets how long a network's rows are."""

import struct

NAME_BYTES = 14
SEAL_BYTES = 16  # a key's index, a counter and a tag

# Each field follows the msgpack marker of its fixed-width type. The row follows the last.
_SINCE_VERSION_2 = {
    "seal": (b"\xc4" + bytes([SEAL_BYTES]), f"{SEAL_BYTES}s"),
    "flow": (b"\xcd", "H"),
    "plan": (b"\xce", "I"),
}
_COMMON = {
    "sequence": (b"\xce", "I"),
    "total": (b"\xcd", "H"),
    "route": (b"\xcc", "B"),
    "size": (b"\xcd", "H"),
    "phase": (b"\xcd", "H"),
    "name": (b"\xc4" + bytes([NAME_BYTES]), f"{NAME_BYTES}s"),
    "width": (b"\xc5", "H"),
}
_ARRAY_MARKER = 0x90  # plus the number of items


class Header:
    def __init__(self, fields: dict[str, tuple[bytes, str]]) -> None:
        self.first_byte = _ARRAY_MARKER + 2 + len(fields)
        fields = {"version": (bytes([self.first_byte]), "B"), "kind": (b"", "B")} | fields
        self.markers = tuple(marker for marker, _ in fields.values())
        self.columns: dict[str, slice] = {}  # where each field lies
        codes = ">"
        for name, (marker, code) in fields.items():
            start = struct.calcsize(codes) + len(marker)
            codes += f"{len(marker)}s{code}"
            self.columns[name] = slice(start, struct.calcsize(codes))
        self.struct = struct.Struct(codes)  # markers and fields alternate
        self.size = self.struct.size


HEADERS = {1: Header(_COMMON), 2: Header(_SINCE_VERSION_2 | _COMMON)}  # by version
