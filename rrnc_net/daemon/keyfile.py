"""Key files: one line, `rrnc-key-1:<key>:<checksum>`. No message here shows any of a key."""

import hashlib
import os
import re
import secrets
import stat
from pathlib import Path

from rrnc_net.daemon import log
from rrnc_net.errors import ConfigError
from rrnc_net.limits import KEY_FILE_BYTES
from rrnc_net.network.textfiles import plain, read_text, write_new
from rrnc_net.network.wording import printable

KEY_BYTES = 32

_PREFIX = "rrnc-key-1:"
# A word processor's dashes come in any encoding. The checksum vouches for what follows them.
_RETYPED_PREFIX = re.compile(r"rrnc[^a-z0-9/]{0,3}key[^a-z0-9/]{0,3}(?=[0-9]{1,4}:)")
_ANY_VERSION = re.compile(r"rrnc-key-([0-9]{1,4}):")
_LINE = re.compile(rf"{_PREFIX}([0-9a-f]{{{2 * KEY_BYTES}}}):([0-9a-f]{{8}})")


def write_key(path: str | os.PathLike[str]) -> None:
    """Write a new key that only its owner can read. An existing file is never replaced."""
    key = secrets.token_bytes(KEY_BYTES)
    write_new(Path(path), f"{_PREFIX}{key.hex()}:{_checksum(key)}\n", 0o600)


def load_key(path: str | os.PathLike[str]) -> bytes:
    path = Path(path)
    if re.search(rf"{_PREFIX}[0-9a-f]", _as_written(str(path))):
        raise ConfigError("give the name of the key's file, not the key itself")
    text = plain(read_text(path, "key file", KEY_FILE_BYTES))
    # Mail wraps lines, and shells and editors add spaces and quotes.
    key = _parse(_as_written(re.sub(r"""#.*|[\s"']""", "", text)), printable(path))
    _warn_if_exposed(path)
    return key


def _as_written(text: str) -> str:
    return _RETYPED_PREFIX.sub("rrnc-key-", text.lower())


def _parse(line: str, name: str) -> bytes:
    versions = _ANY_VERSION.findall(line)
    if not versions:
        problem = "is not an rrnc key" if line else "is empty"
        raise ConfigError(f"{name} {problem}; `rrnc keygen FILE` writes a key")
    if len(versions) > 1:
        raise ConfigError(f"{name} holds {len(versions)} keys; give each its own file")
    if versions != ["1"]:
        raise ConfigError(f"{name} is a key of version {versions[0]}; upgrade rrnc-net to read it")
    match = _LINE.fullmatch(line)
    if match is None or _checksum(bytes.fromhex(match[1])) != match[2]:
        problem = "its checksum is wrong" if match else "characters are missing, changed or added"
        raise ConfigError(f"the key in {name} is damaged: {problem}; copy the file again")
    return bytes.fromhex(match[1])


def _checksum(key: bytes) -> str:
    return hashlib.sha256(_PREFIX.encode() + key).hexdigest()[:8]


def _warn_if_exposed(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except OSError:
        return  # removed since it was read
    if stat.S_ISREG(mode) and mode & (stat.S_IRGRP | stat.S_IROTH):
        log.warning(
            "other users can read the key file; run chmod 600 on it",
            path=printable(path),
            mode=f"{stat.S_IMODE(mode):04o}",
        )
