"""The folder of `rrnc init --keys`: each node's identity (NAME.id) or public key (NAME.pub)."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rrnc_net.daemon.keyfile import load_identity, write_secret
from rrnc_net.errors import ConfigError
from rrnc_net.limits import KEY_FILE_BYTES
from rrnc_net.network.keytext import IDENTITY, PUBLIC_KEY
from rrnc_net.network.textfiles import read_text
from rrnc_net.network.wording import printable
from rrnc_net.protocol.crypto.identity import Identity, public_bytes


class KeyFolder:
    """Reads what is there, and draws the identities that are missing. `saved` writes those."""

    def __init__(self, path: Path, names: Iterable[str]) -> None:
        self.path = path
        self.public_keys: dict[str, bytes] = {}
        self.elsewhere: set[str] = set()  # the nodes of which only the public key is here
        self._seeds: dict[str, bytes] = {}
        for name in names:
            self.public_keys[name] = self._public_key(name)

    @property
    def new(self) -> list[str]:
        """The nodes that had neither file."""
        return list(self._seeds)

    def identity_file(self, name: str) -> Path:
        return self.path / f"{name}.id"

    @contextmanager
    def saved(self) -> Iterator[None]:
        """The new files are removed again if the block fails."""
        with ExitStack() as undo:
            for folder in reversed((self.path, *self.path.parents)):
                if not os.path.isdir(folder):
                    _make_folder(folder, 0o700 if folder == self.path else 0o777)
                    undo.callback(folder.rmdir)
            for name, seed in self._seeds.items():
                write_secret(self.identity_file(name), IDENTITY, seed)
                undo.callback(self.identity_file(name).unlink)
            yield
            undo.pop_all()

    def _public_key(self, name: str) -> bytes:
        public, private = self.path / f"{name}.pub", self.identity_file(name)
        own = public_bytes(load_identity(private)) if os.path.lexists(private) else None
        if os.path.lexists(public):
            text = read_text(public, "public key", KEY_FILE_BYTES)
            key = PUBLIC_KEY.parse(text, printable(public))
            if own is None:
                self.elsewhere.add(name)
            elif own != key:
                raise ConfigError(
                    f"{printable(public)} is not the public key of {printable(private)}; "
                    f"remove the one that {name} does not use"
                )
            return key
        if own:
            return own
        seed = self._seeds[name] = secrets.token_bytes(IDENTITY.size)
        return public_bytes(Identity(seed))


def _make_folder(path: Path, mode: int) -> None:
    try:
        path.mkdir(mode)
    except OSError as error:
        raise ConfigError(f"cannot make the folder {printable(path)}: {error.strerror}") from None
