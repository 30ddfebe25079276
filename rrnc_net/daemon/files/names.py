"""Which names may cross the network, and how any name is shown to a person."""

import os
import unicodedata

from rrnc_net import limits
from rrnc_net.errors import ConfigError, TransferError

AnyPath = str | bytes | os.PathLike[str] | os.PathLike[bytes]

STATE_FOLDER = b".rrnc-partial"
CACHE_PREFIX = b".rrnc-digests-"

_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
_JOINERS = "\u200c\u200d"  # format characters, but Persian and Indic spelling needs them


def printable(name: AnyPath) -> str:
    """Return `name` as text, with control, bidi and undecodable characters escaped."""
    raw = os.fspath(name)
    text = raw.decode("utf-8", "surrogateescape") if isinstance(raw, bytes) else raw
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(char: str) -> str:
    if char in _JOINERS or unicodedata.category(char) not in _UNSAFE_CATEGORIES:
        return char
    code = ord(char)
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:  # the second range stands for undecodable bytes
        return f"\\x{code & 0xFF:02x}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def name_fault(name: bytes) -> str | None:
    """Say why no sink would accept `name`, or return None if it is a good one."""
    if len(name) > limits.PATH_BYTES:
        return f"the name is longer than {limits.PATH_BYTES} bytes"
    if b"\0" in name:
        return "the name holds a NUL byte"
    for part in name.split(b"/"):
        if part in (b"", b".", b".."):
            return "the name is empty, absolute, or has an empty, '.' or '..' part"
        # Some file systems ignore letter case and trailing dots.
        if part.lower().rstrip(b". ") == STATE_FOLDER:
            return "the name is reserved for a sink's unfinished transfers"
    return None


def are_plainly_good(prefix: bytes, bases: list[bytes]) -> bool:
    """One look at all the names in a good folder, which spares most a look at each."""
    joined = b"/%b/" % b"/".join(bases).lower()
    fits = len(prefix) + max(map(len, bases), default=0) <= limits.PATH_BYTES
    return fits and not any(bad in joined for bad in (b"\0", b"//", b"/./", b"/../", b"/.rrnc-"))


def check_received(name: bytes) -> None:
    if fault := name_fault(name):
        raise TransferError(f"refused '{printable(name)}': {fault}")


def checked_name(name: AnyPath) -> bytes:
    """Return a name that the user chose as bytes, or raise ConfigError."""
    try:
        raw = os.fsencode(name)
    except UnicodeEncodeError as error:
        raise ConfigError(f"cannot send '{printable(name)}': {error.reason}") from None
    if fault := name_fault(raw):
        raise ConfigError(f"cannot send '{printable(raw)}': {fault}")
    return raw
