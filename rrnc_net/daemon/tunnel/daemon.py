"""The tunnel's daemon. On a source node it listens, and on a sink node it dials what it offers."""

import asyncio
import os
import socket
from collections.abc import Callable, Coroutine, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple, Self

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.base import LAST_WORDS_SECONDS, Daemon
from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.daemon.tunnel.services import Listener, Offer, Port
from rrnc_net.daemon.tunnel.tcp import SocketHalf, reset_on_close
from rrnc_net.daemon.tunnel.transport import StreamTransport
from rrnc_net.daemon.tunnel.udp import UdpDialler, UdpListener
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.tunnel.connection import Connection
from rrnc_net.protocol.tunnel.end import IDLE, TunnelEnd
from rrnc_net.protocol.tunnel.mapping import Mapping
from rrnc_net.protocol.tunnel.stream import Stream

_DIAL_SECONDS = 10.0
_DRAIN_SECONDS = 3.0  # at the end, for what programs have written
_SWEEP_SECONDS = 5.0  # between looks at what is idle
_REPEAT_SECONDS = 10.0  # between equal lines of the log


class Server(NamedTuple):
    """A service inside this program."""

    make_protocol: Callable[[], asyncio.Protocol]
    sources: frozenset[str]


class TunnelDaemon(Daemon):
    def __init__(
        self,
        network: Network,
        name: str,
        key: bytes,
        *,
        timeout: float,
        host: HostSettings,
        offers: dict[str, Offer | Server],
        listeners: Iterable[Listener],
    ) -> None:
        super().__init__(network, network.nodes[name], host)
        self._key, self._timeout = key, timeout
        self.offers, self._listeners = offers, list(listeners)
        self._ends: dict[str, TunnelEnd] = {}
        self._were_up: set[str] = set()
        self._sockets: set[SocketHalf] = set()
        self._udp_listeners: list[UdpListener] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._listening = ExitStack()
        self._limiter = LogLimiter(_REPEAT_SECONDS)
        self._polled = asyncio.Event()

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        try:
            for listener in self._listeners:
                await self._listen(listener)
        except BaseException:
            self._listening.close()
            await super().__aexit__()
            raise
        for listener in self._listeners:  # so that a mistake shows before the first client comes
            self._end_with(listener.sink).connect(self.clock.now())
        self._run(self._sweep())
        self._run(self._reset_after_a_crash())
        self._driver.wake()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listening.close()
        try:
            with suppress(Exception):  # the time is up, or it has crashed
                async with asyncio.timeout(_DRAIN_SECONDS):
                    await self._drain()
            for end in self._ends.values():
                end.hang_up(self.clock.now(), f"{self.node.name} has stopped")
                self._serve(end)
            self._driver.poll()
            await asyncio.sleep(LAST_WORDS_SECONDS)
        finally:
            for task in self._tasks:
                task.cancel()
            for half in list(self._sockets):
                half.abort()
            await super().__aexit__()

    async def connect(self, sink: str, service: str, protocol: asyncio.Protocol) -> StreamTransport:
        """Return once the service has taken the connection."""
        stream = self._open(sink, service, is_mapping=False)
        if not isinstance(stream, Stream):
            raise ConnectionRefusedError(f"{sink} has {limits.CONNECTIONS} connections already")
        answered = asyncio.get_running_loop().create_future()
        stream.on_news = lambda: None if answered.done() else answered.set_result(None)
        try:
            await self._driver.wait(answered)
        except BaseException:
            stream.reset("the program has given up")
            self._driver.wake()
            raise
        if stream.failure is not None and not stream.accepted:
            stream.close()
            raise ConnectionRefusedError(f"{sink}/{service}: {stream.failure}")
        return self._transport(sink, stream, protocol)

    async def _claim_node(self) -> None:
        self.claim.take(for_good=True)

    def _build(self, links: Links) -> NodeMachine:
        self._node = NodeMachine(links)
        for source in self.network.far_ends(links.name) if self.node.role is Role.SINK else ():
            self._end_with(source)
        return self._node

    def _end_with(self, far: str) -> TunnelEnd:
        if far not in self._ends:
            self._ends[far] = TunnelEnd(self._node.links, far, self._key, self._timeout)
            self._node.add(self._ends[far])
        return self._ends[far]

    def _handle_events(self, events: list[Event]) -> None:
        self._symptoms.check_network_file()
        self._symptoms.check_key(proven=bool(self._were_up))
        for end in self._ends.values():
            self._serve(end)
        self._polled.set()

    def _serve(self, end: TunnelEnd) -> None:
        while end.endings:
            self._were_up.discard(end.far)
            if (reason := end.endings.pop(0)) == IDLE:
                log.debug(IDLE, far_end=end.far)
            elif self._limiter.allow((end.far, reason)):
                log.warning("tunnel is down", far_end=end.far, reason=reason)
        if end.stats.up and end.far not in self._were_up:
            self._were_up.add(end.far)
            if self._limiter.allow(end.far):
                log.info("tunnel is up", far_end=end.far)
        for connection in (news := end.take_news()):
            if self.node.role is Role.SOURCE and connection.failure and not connection.accepted:
                self._warn_of_refusal(end.far, connection.service, connection.failure)
            if connection.on_news:
                connection.on_news()
            elif connection.is_new:
                self._take(end.far, connection)
        if news and end.has_frames:
            self._driver.wake()

    async def _drain(self) -> None:
        for half in list(self._sockets):
            half.abort()
        await asyncio.sleep(0)
        while not all(end.drained for end in self._ends.values()):
            self._polled.clear()
            await self._polled.wait()

    def _run(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        self._driver.watch(task)
        return task

    def _transport(self, far: str, stream: Stream, protocol: asyncio.Protocol) -> StreamTransport:
        extra = {"peername": far, "service": stream.service}
        return StreamTransport(stream, protocol, self._driver.wake, extra)

    def _warn_of_refusal(self, far: str, service: str | None, reason: str) -> None:
        if self._limiter.allow((far, reason)):
            log.warning("connection refused", far_end=far, service=service, reason=reason)

    async def _listen(self, listener: Listener) -> None:
        (port, sink, service), loop = listener, asyncio.get_running_loop()
        try:
            if port.is_udp:
                udp = await _udp_socket(port, socket.socket.bind)
                opener = partial(self._open_mapping, sink, service)
                self._udp_listeners.append(UdpListener(udp, self._driver, opener))
                self._listening.callback(self._udp_listeners[-1].close)
            else:
                server = await loop.create_server(
                    partial(SocketHalf, partial(self._open_stream, sink, service), self._sockets),
                    port.address.host,
                    port.address.port,
                    backlog=limits.CONNECTIONS,
                )
                self._listening.callback(server.close)
                for sock in server.sockets:  # also for those that uvloop closes when it has no room
                    reset_on_close(sock, True)
        except OSError as error:
            raise ConfigError(f"cannot listen on {port}: {_why(error)}") from None
        log.info("listening", port=str(port), far_end=sink, service=service)

    def _open(self, sink: str, service: str, is_mapping: bool) -> Connection | None:
        connection = self._end_with(sink).open(self.clock.now(), service, is_mapping)
        if connection is None:
            self._warn_of_refusal(sink, service, f"{limits.CONNECTIONS} are open already")
        self._driver.wake()
        return connection

    def _open_stream(
        self, sink: str, service: str, half: asyncio.Protocol
    ) -> StreamTransport | None:
        stream = self._open(sink, service, is_mapping=False)
        return self._transport(sink, stream, half) if isinstance(stream, Stream) else None

    def _open_mapping(self, sink: str, service: str) -> Mapping | None:
        mapping = self._open(sink, service, is_mapping=True)
        return mapping if isinstance(mapping, Mapping) else None

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            for listener in self._udp_listeners:
                listener.expire()
            for half in list(self._sockets):
                half.check()

    async def _reset_after_a_crash(self) -> None:
        """A program that waits for its streams would never get to close the tunnel."""
        with suppress(Exception):
            await self._driver.wait()
        self._listening.close()
        for end in self._ends.values():
            end.reset_all(f"{self.node.name} has failed")
            self._serve(end)

    def _take(self, source: str, connection: Connection) -> None:
        """A source learns nothing of the services that it may not use."""
        offer, is_udp = self.offers.get(connection.service or ""), isinstance(connection, Mapping)
        if offer is None or source not in offer.sources:
            self._refuse(source, connection, f"no such service is offered to {source}")
        elif is_udp != (isinstance(offer, Offer) and offer.port.is_udp):
            self._refuse(source, connection, f"the service is not {'UDP' if is_udp else 'TCP'}")
        elif isinstance(offer, Offer):
            task = self._run(self._dial(source, connection, offer.port))
            connection.on_news = partial(_give_up_if_failed, task, connection)
        elif isinstance(connection, Stream):
            connection.accept()
            self._transport(source, connection, offer.make_protocol())

    def _refuse(self, source: str, connection: Connection, reason: str) -> None:
        self._warn_of_refusal(source, connection.service, reason)
        connection.reset(reason)
        self._driver.wake()

    async def _dial(self, source: str, connection: Connection, port: Port) -> None:
        try:
            async with asyncio.timeout(_DIAL_SECONDS):
                if isinstance(connection, Mapping):
                    sock = await _udp_socket(port, socket.socket.connect)
                    connection.accept()
                    UdpDialler(sock, self._driver, connection)
                elif isinstance(connection, Stream):
                    half = SocketHalf(partial(self._accept, source, connection), self._sockets)
                    await asyncio.get_running_loop().create_connection(
                        lambda: half, port.address.host, port.address.port
                    )
        except OSError as error:
            self._refuse(source, connection, f"the service does not answer: {_why(error)}")
        self._driver.wake()

    def _accept(self, source: str, stream: Stream, half: asyncio.Protocol) -> StreamTransport:
        stream.accept()
        return self._transport(source, stream, half)


def _give_up_if_failed(dialling: "asyncio.Task[None]", connection: Connection) -> None:
    if connection.failure is not None:
        dialling.cancel()
        connection.close()


async def _udp_socket(port: Port, attach: Callable[[socket.socket, Any], None]) -> socket.socket:
    found = await asyncio.get_running_loop().getaddrinfo(
        port.address.host, port.address.port, type=socket.SOCK_DGRAM
    )
    family, kind, _, _, address = min(found)  # IPv4 first: UDP cannot tell which one answers
    with ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(family, kind))
        sock.setblocking(False)
        attach(sock, address)
        on_failure.pop_all()
    return sock


def _why(error: OSError) -> str:
    if isinstance(error, socket.gaierror):
        return error.strerror or "the name does not resolve"
    return os.strerror(error.errno) if error.errno else "it cannot be reached"
