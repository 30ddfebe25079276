"""`rrnc_net.Sink`."""

import asyncio
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Self

from rrnc_net.api.node import Node, checked_key, checked_timeout
from rrnc_net.daemon import files
from rrnc_net.daemon.news import News, Outcome, Receiving
from rrnc_net.daemon.sink import SinkDaemon
from rrnc_net.errors import ConfigError, TransferError, UndeliveredError
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol.crypto.identity import Identity

_FAREWELL_SECONDS = 3.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Delivery:
    """A file that is whole, verified, and under its final name."""

    name: str
    """As the source gave it, relative to the sink's folder."""
    path: Path
    size: int
    blake3: str
    source: str = ""
    """The node that sent it."""


class Sink(Node[SinkDaemon]):
    """Receives into a folder while its `async with` lasts. Iterate over it for the deliveries.

    A transfer that fails raises UndeliveredError there. The sink goes on, and so can the iteration.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        key: bytes | None = None,
        folder: str | os.PathLike[str] | None = None,
        *,
        overwrite: bool = False,
        timeout: float = 30.0,
        bind: str | None = None,
        metrics: str | None = None,
        identity: Identity | None = None,
        via: Mapping[str, str] | None = None,
        bwlimit: str | None = None,
    ) -> None:
        super().__init__(network, bind, metrics, identity, via, bwlimit)
        self._name = network.node(name, Role.SINK).name
        self._host.check_identity(network, self._name)
        if folder is None:
            raise ConfigError('a sink needs a folder to receive into, as in folder="inbox"')
        self._key = b"" if key is None and identity else checked_key(key)
        self._timeout = checked_timeout(timeout)
        self._folder, self._overwrite = folder, overwrite
        self._sending: set[str] = set()  # sources, as far as the iteration has come
        self._present: Iterator[tuple[str, files.Delivery]] = iter(())

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object, /) -> None:
        try:
            if error is None:
                await self._see_transfer_out()
        finally:
            await super().__aexit__(kind, error, trace)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Delivery:
        while True:
            try:
                source, news = next(self._present, None) or await self._news()
            except TransferError:
                if self._closed:
                    raise StopAsyncIteration from None
                raise
            match news:
                case files.Delivery(name, Path() as folder, size, blake3):
                    return Delivery(
                        name=name, path=folder / name, size=size, blake3=blake3, source=source
                    )
                case files.Present():
                    self._present = zip(repeat(source), news.deliveries())
                case Outcome(failure=str() as failure, continued=False):
                    origin = f"from {source}: " if len(self._network.sources) > 1 else ""
                    raise UndeliveredError({self._name: origin + failure})

    async def _news(self) -> tuple[str, News]:
        source, news = await self._daemon.news()
        if isinstance(news, Receiving):
            self._sending.add(source)
        elif isinstance(news, Outcome):
            self._sending.discard(source)
        return source, news

    async def _see_transfer_out(self) -> None:
        """A program that leaves after its last file must not make the source wait and fail."""
        with suppress(Exception):  # the time is up, or a crash that closing will raise
            async with asyncio.timeout(_FAREWELL_SECONDS):
                while self._sending:
                    await self._news()

    def _make(self) -> SinkDaemon:
        store = files.FolderStore(self._folder, self._overwrite)
        return SinkDaemon(
            self._network, self._name, self._key, store, timeout=self._timeout, host=self._host
        )
