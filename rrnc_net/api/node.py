"""What the nodes of the API share: their life inside `async with`, and their counts."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from math import isfinite
from typing import Generic, Self, TypeVar

from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.host import HostSettings, parse_bwlimit
from rrnc_net.daemon.keyfile import KEY_BYTES
from rrnc_net.errors import ConfigError, TransferError
from rrnc_net.network.model import Address, Network
from rrnc_net.network.wording import quoted
from rrnc_net.protocol.crypto.identity import Identity

D = TypeVar("D", bound=Daemon)


@dataclass(frozen=True, slots=True, kw_only=True)
class LinkCounts:
    """The traffic with one neighbour. Only a sink checks packets."""

    sent_packets: int
    received_packets: int
    checked_packets: int
    polluted_packets: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Counts:
    """What a node has counted since it was opened."""

    generations: int
    stages: int
    error_rank: int
    links: Mapping[str, LinkCounts]


class Node(ABC, Generic[D]):
    def __init__(
        self,
        network: Network,
        bind: str | None,
        metrics: str | None,
        identity: Identity | None,
        via: Mapping[str, str] | None,
        bwlimit: str | None,
    ) -> None:
        if not isinstance(network, Network):
            raise ConfigError(f"{quoted(network)} is not a network; load_network() reads one")
        self._network = network
        if not isinstance(identity, Identity | None):
            raise ConfigError("that is not an identity; load_identity() reads one from its file")
        if not isinstance(via, Mapping | None):
            raise ConfigError('via maps neighbours to uplinks, as in via={"r1": "wwan0"}')
        self._host = HostSettings(
            None if bind is None else Address.parse(bind, default_port=0),
            identity,
            {str(neighbour): str(uplink) for neighbour, uplink in (via or {}).items()},
            None if bwlimit is None else parse_bwlimit(str(bwlimit)),
        )
        self._metrics = None if metrics is None else Address.parse(metrics)
        self._made: D | None = None
        self._entered = self._closed = False

    async def __aenter__(self) -> Self:
        if self._entered:
            raise RuntimeError(f"a {type(self).__name__} opens only once; make a new one")
        self._entered = True
        async with AsyncExitStack() as cleanup:
            daemon = self._make()
            await cleanup.enter_async_context(daemon)
            if self._metrics:
                from rrnc_net.daemon import metrics

                await cleanup.enter_async_context(metrics.serve(daemon, self._metrics))
            self._made, self._cleanup = daemon, cleanup.pop_all()
        self._life = asyncio.create_task(_cause_of_end(daemon))
        return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object, /) -> None:
        """Raises what stopped the node early, or a test could pass with its attack dead."""
        crash = self._life.result() if self._life.done() else None
        self._closed = True
        try:
            await self._cleanup.aclose()
        finally:
            await asyncio.wait([self._life])
        if crash and crash is not error and isinstance(error, Exception | None):
            raise crash

    def counts(self) -> Counts:
        """A snapshot. It can still be taken once the node is closed."""
        stats = self._daemon.stats
        links = {
            name: LinkCounts(
                sent_packets=link.sent_packets,
                received_packets=link.received_packets,
                checked_packets=link.checked_packets,
                polluted_packets=link.polluted_packets,
            )
            for name, link in stats.links.items()
        }
        return Counts(
            generations=stats.generations,
            stages=stats.stages,
            error_rank=stats.error_rank,
            links=links,
        )

    async def _serve_forever(self) -> None:
        try:
            await self._daemon.serve_forever()
        except TransferError:
            if not self._closed:
                raise

    @property
    def _daemon(self) -> D:
        if self._made is None:
            raise RuntimeError(f"open the {type(self).__name__} with `async with` first")
        return self._made

    @abstractmethod
    def _make(self) -> D: ...


async def _cause_of_end(daemon: Daemon) -> Exception | None:
    try:
        await daemon.serve_forever()
    except Exception as error:
        return error
    return None


def checked_key(key: object) -> bytes:
    if not isinstance(key, bytes) or len(key) != KEY_BYTES:
        raise ConfigError(f"a key is {KEY_BYTES} bytes; load_key() reads one from its file")
    return key


def checked_timeout(timeout: float) -> float:
    if not (isinstance(timeout, int | float) and isfinite(timeout) and timeout > 0):
        raise ConfigError(f"the timeout {quoted(timeout)} is not a number of seconds above 0")
    return timeout
