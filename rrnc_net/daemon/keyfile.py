"""The files of keys and identities."""

import os
import secrets
import stat
from pathlib import Path

from rrnc_net.daemon import log
from rrnc_net.errors import ConfigError
from rrnc_net.limits import KEY_FILE_BYTES
from rrnc_net.network.keytext import IDENTITY, KEY, KeyText, holds_a_key
from rrnc_net.network.textfiles import read_text, write_new
from rrnc_net.network.wording import printable
from rrnc_net.protocol.crypto.identity import Identity

KEY_BYTES = KEY.size


def write_key(path: str | os.PathLike[str]) -> None:
    """Write a new key that only its owner can read. An existing file is never replaced."""
    write_secret(path, KEY, secrets.token_bytes(KEY.size))


def write_secret(path: str | os.PathLike[str], kind: KeyText, secret: bytes) -> None:
    write_new(_checked(path, kind), f"{kind.spell(secret)}\n", 0o600)


def load_key(path: str | os.PathLike[str]) -> bytes:
    return _load(path, KEY)


def load_identity(path: str | os.PathLike[str]) -> Identity:
    return Identity(_load(path, IDENTITY))


def ensure_identity(path: Path) -> Identity:
    """The identity in this file, which is made if it is missing."""
    if not os.path.lexists(path):
        write_secret(path, IDENTITY, secrets.token_bytes(IDENTITY.size))
    return load_identity(path)


def _checked(path: str | os.PathLike[str], kind: KeyText) -> Path:
    if holds_a_key(os.fspath(path)):
        raise ConfigError(f"give the name of the {kind.noun}'s file, not the key itself")
    return Path(path)


def _load(given: str | os.PathLike[str], kind: KeyText) -> bytes:
    path = _checked(given, kind)
    secret = kind.parse(read_text(path, f"{kind.noun} file", KEY_FILE_BYTES), printable(path))
    _warn_if_exposed(path, kind)
    return secret


def _warn_if_exposed(path: Path, kind: KeyText) -> None:
    try:
        mode = path.stat().st_mode
    except OSError:
        return  # removed since it was read
    # systemd hands a credential to its service by an ACL, which shows as the group's bits.
    is_credential = str(path.parent) == os.environ.get("CREDENTIALS_DIRECTORY")
    if stat.S_ISREG(mode) and mode & (stat.S_IRGRP | stat.S_IROTH) and not is_credential:
        log.warning(
            f"other users can read the {kind.noun} file; run chmod 600 on it",
            path=printable(path),
            mode=f"{stat.S_IMODE(mode):04o}",
        )
