"""`rrnc_net.Tunnel`."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping

from rrnc_net.api.node import Node, checked_key, checked_timeout
from rrnc_net.daemon.host import chosen_sinks, tunnel_node
from rrnc_net.daemon.tunnel import services
from rrnc_net.daemon.tunnel.daemon import Server, TunnelDaemon
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol.crypto.identity import Identity

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None] | None]


class Tunnel(Node[TunnelDaemon]):
    """One end of a tunnel, while its `async with` lasts. The identity says which node it is.

    `offer`, `allow` and `listen` map the two sides of what `rrnc tunnel` takes.
    """

    def __init__(
        self,
        network: Network,
        *,
        identity: Identity,
        offer: Mapping[str, str] | None = None,
        allow: Mapping[str, str | Iterable[str]] | None = None,
        listen: Mapping[str, str] | None = None,
        key: bytes | None = None,
        timeout: float = 30.0,
        bind: str | None = None,
        metrics: str | None = None,
        via: Mapping[str, str] | None = None,
        bwlimit: str | None = None,
    ) -> None:
        super().__init__(network, bind, metrics, identity, via, bwlimit)
        name = self._name = tunnel_node(network, identity)
        if offer:
            network.node(name, Role.SINK)
        if listen:
            network.node(name, Role.SOURCE)
        self._offers: dict[str, services.Offer | Server] = {
            **services.offers_of(network, name, (offer or {}).items(), allow or {})
        }
        self._listeners = services.listeners_of(network, name, (listen or {}).items())
        self._key = b"" if key is None else checked_key(key)
        self._timeout = checked_timeout(timeout)

    async def open_connection(
        self, sink: str, service: str
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """On a source: like `asyncio.open_connection`. It raises ConnectionRefusedError."""
        source = self._network.node(self._name, Role.SOURCE).name
        (sink,) = chosen_sinks(self._network, source, [sink])
        reader = asyncio.StreamReader()
        protocol = asyncio.StreamReaderProtocol(reader)
        transport = await self._daemon.connect(sink, services.service_name(service), protocol)
        return reader, asyncio.StreamWriter(transport, protocol, reader, asyncio.get_running_loop())

    def accept(
        self, service: str, handler: Handler, *, allow: str | Iterable[str] | None = None
    ) -> None:
        """On a sink: offer a service that is `handler`, as for `asyncio.start_server`.

        A writer's extra info "peername" is its source. `allow` names those that may connect.
        """
        sink = self._network.node(self._name, Role.SINK).name
        if (name := services.service_name(service)) in self._offers:
            raise ConfigError(f"the service {name} is offered twice; give each its own name")
        self._offers[name] = Server(
            lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader(), handler),
            services.allowed_sources(self._network, sink, allow),
        )

    async def serve_forever(self) -> None:
        """Wait until this is cancelled, or another task closes the tunnel."""
        await self._serve_forever()

    def _make(self) -> TunnelDaemon:
        return TunnelDaemon(
            self._network,
            self._name,
            self._key,
            timeout=self._timeout,
            host=self._host,
            offers=self._offers,
            listeners=self._listeners,
        )
