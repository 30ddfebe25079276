"""What a sink needs from the place where a stream ends up."""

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
    """A file that stands there whole. Pass `name` and `path` through printable() to show them."""

    name: str
    folder: Path | None  # None if it went to a descriptor
    size: int
    blake3: str
    fresh: bool = True  # or else it was there already

    @property
    def path(self) -> Path | None:
        return self.folder and self.folder / self.name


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

    def take_deliveries(self) -> list[Delivery]:
        """Return the files that came to stand under a final name since the last call."""

    def suspend(self) -> None:
        """The transfer broke off: keep what can be resumed, and drop the rest."""

    def release(self) -> None:
        """The source has heard the confirmation: forget the committed transfer."""

    def close(self) -> None:
        """Suspend for good. From another thread, this makes a waiting call raise."""
