"""Joins UDP sockets to a tunnel's mappings."""

import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from rrnc_net import limits
from rrnc_net.daemon.driver import Driver
from rrnc_net.daemon.udp import quirks
from rrnc_net.protocol.tunnel.mapping import Mapping

_LONGEST_BYTES = 65536
_TURN_DATAGRAMS = 256

_Client = tuple[Any, bytes]  # its address, and ours that it wrote to


def _receive(sock: socket.socket, reader: quirks.Reader) -> Iterator[tuple[bytes, _Client]]:
    for _ in range(_TURN_DATAGRAMS):
        try:
            data, ancillary, _flags, sender = sock.recvmsg(_LONGEST_BYTES, quirks.CONTROL_BYTES)
        except BlockingIOError:
            return
        except OSError:  # an ICMP error: nobody listens there just now
            reader.revive()
            return
        yield data, (sender, quirks.destination(ancillary))


@dataclass
class _Entry:
    mapping: Mapping
    used_at: float


class UdpListener:
    """A mapping for each client. `sock` is bound, and is this one's to close."""

    def __init__(
        self, sock: socket.socket, driver: Driver, open_mapping: Callable[[], Mapping | None]
    ) -> None:
        self._sock, self._driver, self._open_mapping = sock, driver, open_mapping
        self._entries: dict[_Client, _Entry] = {}  # the least recently used first
        quirks.enlarge_buffers(sock)
        quirks.report_destinations(sock)
        self._reader = quirks.Reader(sock, self._read)

    def expire(self) -> None:
        earliest = self._driver.clock.now() - limits.MAPPING_SECONDS
        for client in [one for one, entry in self._entries.items() if entry.used_at < earliest]:
            self._forget(client)

    def close(self) -> None:
        self._reader.close()

    def _read(self) -> None:
        now = self._driver.clock.now()
        for data, client in _receive(self._sock, self._reader):
            if mapping := self._use(now, client) or self._add(now, client):
                mapping.write(now, data)
        self._driver.wake()

    def _use(self, now: float, client: _Client) -> Mapping | None:
        if (entry := self._entries.pop(client, None)) is None:
            return None
        self._entries[client], entry.used_at = entry, now
        return entry.mapping

    def _add(self, now: float, client: _Client) -> Mapping | None:
        if mapping := self._open_mapping():
            self._entries[client] = _Entry(mapping, now)
            mapping.on_news = partial(self._answer, client, mapping)
        if len(self._entries) > limits.MAPPINGS:
            self._forget(next(iter(self._entries)))
        return mapping

    def _answer(self, client: _Client, mapping: Mapping) -> None:
        self._use(self._driver.clock.now(), client)
        address, written_to = client
        for data in mapping.read():
            with suppress(OSError):  # as on any full queue
                self._sock.sendmsg([data], quirks.send_from(written_to), 0, address)
        if mapping.failure is not None:
            self._forget(client)

    def _forget(self, client: _Client) -> None:
        self._entries.pop(client).mapping.close()
        self._driver.wake()


class UdpDialler:
    """One mapping's socket at the far end. It is connected, so only the service can answer."""

    def __init__(self, sock: socket.socket, driver: Driver, mapping: Mapping) -> None:
        self._sock, self._driver, self._mapping = sock, driver, mapping
        quirks.enlarge_buffers(sock)
        self._reader = quirks.Reader(sock, self._read)
        mapping.on_news = self._forward
        self._forward()

    def _read(self) -> None:
        now = self._driver.clock.now()
        for data, _ in _receive(self._sock, self._reader):
            self._mapping.write(now, data)
        self._driver.wake()

    def _forward(self) -> None:
        for data in self._mapping.read():
            try:
                self._sock.send(data)
            except OSError:  # it may only report an earlier one's ICMP error
                self._reader.revive()
                with suppress(OSError):
                    self._sock.send(data)
        if self._mapping.failure is not None:
            self._reader.close()
            self._mapping.close()
