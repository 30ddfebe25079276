"""What a sink needs from the place where a stream ends up."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from rrnc_net.daemon.files.names import printable
from rrnc_net.errors import TransferError


class DamagedPartialError(TransferError):
    """What an earlier attempt left on disk was wrong, and is gone: open the store again."""


def damaged_partial(name: bytes) -> DamagedPartialError:
    return DamagedPartialError(
        f"the part of {printable(name)} that an earlier attempt left on disk was damaged, "
        "and has been discarded"
    )


class Delivery(NamedTuple):
    """A file that arrived whole. Pass `name` and `path` through printable() to show them."""

    name: str
    folder: Path | None  # None if it went to a descriptor
    size: int
    blake3: str

    @property
    def path(self) -> Path | None:
        return self.folder and self.folder / self.name


class Present(NamedTuple):
    """Files that were there already. They come by the million, so hundreds share one of these."""

    folder: Path
    names: Sequence[bytes]
    sizes: Sequence[int]
    digests: Sequence[bytes]

    def deliveries(self) -> Iterator[Delivery]:
        for name, size, digest in zip(self.names, self.sizes, self.digests, strict=True):
            yield Delivery(os.fsdecode(name), self.folder, size, digest.hex())


class Store(Protocol):
    """The receiving end of one stream after another.

    A transfer goes open, write..., commit, release, or ends anywhere with suspend. Once a call
    has raised TransferError, write and commit raise it again until the next open.
    """

    def open(self, content_id: bytes, size: int | None) -> int:
        """Suspend any earlier transfer, and return the offset from which this one is needed."""

    def write(self, chunk: bytes | memoryview) -> None: ...

    def commit(self) -> None:
        """The stream has ended. Once this returns, all of it is verified and durable."""

    def take_deliveries(self) -> Sequence[Delivery | Present]:
        """Return the files that were placed, or found in place, since the last call."""

    def suspend(self) -> None:
        """The transfer broke off: keep what can be resumed, and drop the rest."""

    def release(self) -> None:
        """The source has heard the confirmation: forget the committed transfer."""

    def close(self) -> None:
        """Suspend for good. From another thread, this makes a waiting call raise."""
