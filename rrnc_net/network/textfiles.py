"""Reading small text files however an editor saved them, and writing new ones whole."""

import codecs
import errno
import os
import re
from pathlib import Path

from rrnc_net.errors import ConfigError
from rrnc_net.network.wording import printable

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_PLAIN_CHARACTERS = {
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a")),
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u201c\u201d\u201e"), '"'),
    **dict.fromkeys(map(ord, "\u2018\u2019"), "'"),
    **dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63\uff0d"), "-"),
}
_NO_HARD_LINKS = {errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS}


def read_text(path: Path, what: str, limit_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the {what} {printable(path)}: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise ConfigError(f"{printable(path)} is not a {what}: it has over {limit_bytes} bytes")
    # Only ASCII has meaning in these files, so a comment in a legacy code page does no harm.
    return data.decode(_encoding(data), errors="replace")


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def plain(text: str) -> str:
    """The text with LF line ends, and without what pasting from a document adds."""
    return re.sub(r"\r+\n|\r", "\n", text.translate(_PLAIN_CHARACTERS))


def write_new(path: Path, text: str, mode: int = 0o666) -> None:
    """Create the file with all of its content, or not at all. An existing one is never touched."""
    draft = path.parent / f".rrnc-{os.urandom(8).hex()}.tmp"
    try:
        _create(draft, text, mode)
        try:
            os.link(draft, path)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
            _create(path, text, mode)
        finally:
            draft.unlink()
    except FileExistsError:
        raise ConfigError(
            f"{printable(path)} already exists; choose another name, or remove it first"
        ) from None
    except OSError as error:
        raise ConfigError(f"cannot write {printable(path)}: {error.strerror}") from None


def _create(path: Path, text: str, mode: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with open(descriptor, "wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        path.unlink()
        raise
