"""Decides which of this host's addresses a node listens on and sends from, and listens there."""

import asyncio
import contextlib
import errno
import functools
import socket
from collections.abc import Callable, Iterable

from rrnc_net.daemon import log
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.daemon.udp import names, quirks
from rrnc_net.daemon.udp.hosts import ANY_IPV4, ANY_IPV6, Host, literal, show, to_sockaddr
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address

BIND_NAME_SECONDS = 10.0  # nothing can start without the address given to --bind
CHECK_SECONDS = 1.0  # no portable event says that a host has gained or lost an address
_PORT_DRAWS = 3


class Binding:
    """The unconnected sockets on a node's own address. They follow its name when that moves."""

    def __init__(
        self,
        address: Address,
        bind: Address | None,
        prepare: Callable[[socket.socket], None],
        on_readable: Callable[[socket.socket], None],
    ) -> None:
        self.name = names.Name((bind or address).host, own=True)
        self.port = (bind and bind.port) or address.port
        self.readers: dict[socket.socket, quirks.Reader] = {}
        self._address = address
        self._overridden = bind is not None
        self._prepare = prepare
        self._on_readable = on_readable
        self._hosts: tuple[Host, ...] = ()
        self._limiter = LogLimiter(60)
        self._check: asyncio.TimerHandle | None = None

    async def resolve(self) -> None:
        await self.name.start(BIND_NAME_SECONDS if self._overridden else names.START_SECONDS)

    def open(self, *, remote_peers: bool) -> None:
        hosts, any_port = self._choose(remote_peers), not self.port
        for _ in range(_PORT_DRAWS if any_port else 0):  # a port may be free for one family only
            with contextlib.suppress(ConfigError):
                return self._listen(hosts)
            self._close_sockets()
            self.port = 0
        return self._listen(hosts)

    def watch(
        self, on_change: Callable[[], None], on_check: Callable[[], None] = lambda: None
    ) -> None:
        """Call `on_change` when the name changes, or which of its addresses this host has."""
        loop = asyncio.get_running_loop()

        def check(before: tuple[Host, ...]) -> None:
            local = tuple(filter(quirks.is_local, self.name.hosts))
            self._check = loop.call_later(CHECK_SECONDS, check, local)
            if local != before and not self.name.fixed:
                self.name.hurry()
                on_change()
            on_check()

        self.name.on_change = on_change
        self._check = loop.call_later(CHECK_SECONDS, check, self._hosts)

    def follow(self, *, remote_peers: bool, before_move: Callable[[], None] = lambda: None) -> None:
        """Move if the names now call for other addresses. The wildcard already covers them all."""
        current = self._hosts
        if any(host.is_unspecified for host in current):
            return
        try:
            wanted = self._choose(remote_peers)
            if wanted != current or not self.readers:
                before_move()
                self._move(wanted, current)
        except ConfigError as error:
            if self._limiter.allow("stuck"):
                log.warning("cannot follow this node's name to its new address", error=str(error))

    def source_for(self, remote: Host, port: int) -> Host:
        """The address that `remote` knows this node by. Raises OSError if none can reach it."""
        listening = [host for host in self._hosts if host.version == remote.version]
        if not listening:
            raise OSError(errno.EAFNOSUPPORT, f"this node has no IPv{remote.version} address")
        known = listening
        if listening[0].is_unspecified:
            # With --bind, a name is no guide: in a container it differs from network to network.
            own = (literal(self._address.host),) if self._overridden else self.name.hosts
            known = [
                host
                for host in own
                if host and host.version == remote.version and not host.is_unspecified
                if (remote.is_loopback or not host.is_loopback) and quirks.is_local(host)
            ]
        if len(known) == 1:
            return known[0]
        routed = quirks.routed_source(remote, port)
        return routed if routed in known or not known else known[0]

    def close(self) -> None:
        if self._check:
            self._check.cancel()
        self.name.close()
        self._close_sockets()

    def _choose(self, remote_peers: bool) -> tuple[Host, ...]:
        name = self.name
        if not name.hosts:
            if self._overridden:
                raise ConfigError(f"--bind: {name.text!r} does not resolve")
            return self._everywhere("this node's name does not resolve yet")
        is_guess = not (name.fixed or self._overridden)
        if is_guess and remote_peers and any(host.is_loopback for host in name.hosts):
            # Debian maps a host's own name to 127.0.1.1, where nobody else can reach it.
            return self._everywhere("this node's name is a loopback address here")
        hosts = (ANY_IPV4, ANY_IPV6) if name.hosts == (ANY_IPV6,) else name.hosts
        if local := tuple(filter(quirks.is_local, hosts)):
            return local
        found = "" if name.fixed else f" ({_join(name.hosts)})"
        problem = f"{name.text!r}{found} is not an address of this host"
        if self._overridden:
            raise ConfigError(f"--bind: {problem}; use one that is, or 0.0.0.0 for all")
        raise ConfigError(
            f"{problem}; check --node, or behind NAT or in a container add --bind 0.0.0.0"
        )

    def _everywhere(self, why: str) -> tuple[Host, ...]:
        if self._limiter.allow(why):
            log.info(f"{why}; listening on all addresses (--bind picks one)", name=self.name.text)
        return tuple(filter(quirks.is_local, (ANY_IPV4, ANY_IPV6)))

    def _move(self, wanted: tuple[Host, ...], fallback: tuple[Host, ...]) -> None:
        self._close_sockets()
        try:
            self._listen(wanted)
        except ConfigError:
            self._close_sockets()
            self._listen(fallback)
            raise

    def _listen(self, hosts: tuple[Host, ...]) -> None:
        for host in hosts:
            try:
                sock = quirks.new_socket(host)
                on_readable = functools.partial(self._on_readable, sock)
                self.readers[sock] = quirks.Reader(sock, on_readable)
                quirks.report_destinations(sock)
                sock.bind(to_sockaddr(host, self.port))
                self.port = sock.getsockname()[1]
                self._prepare(sock)
            except OSError as error:
                raise ConfigError(self._explain(error, host)) from None
        self._hosts = hosts

    def _explain(self, error: OSError, host: Host) -> str:
        problem = f"cannot listen on {show(host, self.port)}"
        if error.errno == errno.EADDRINUSE:
            return f"{problem}: UDP port {self.port} is already in use; is this node running twice?"
        if error.errno == errno.EACCES:
            return f"{problem}: permission denied; choose a port from 1024 up"
        return f"{problem}: {error.strerror}"

    def _close_sockets(self) -> None:
        while self.readers:
            self.readers.popitem()[1].close()


def _join(hosts: Iterable[Host]) -> str:
    return ", ".join(map(str, hosts))
