"""Real sockets to talk to a port with, and a record of what the port's callbacks were given."""

import asyncio
import collections
import contextlib
import socket
import sys
import time

import numpy as np
import pytest

from rrnc_net.daemon.udp import Port, SideSocket, quirks
from rrnc_net.daemon.udp.hosts import literal
from rrnc_net.network.model import Address

LONGEST = 1446

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="tests a Linux feature")
needs_ipv6 = pytest.mark.skipif(not quirks.is_local(literal("::1")), reason="no IPv6 here")


def rows(count, length=LONGEST, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (count, length), np.uint8)


def as_bytes(*batches):
    return [row.tobytes() for batch in batches for row in batch]


def free_address(host="127.0.0.1"):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return Address(host, probe.getsockname()[1])


async def until(condition, meanwhile=lambda: None):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        meanwhile()
        await asyncio.sleep(0.003)


def warnings(logs, word):
    return [line for line in logs if line["log_level"] == "warning" and word in str(line)]


class Record:
    def __init__(self):
        self.received = collections.defaultdict(list)  # by neighbour or origin
        self.shapes = []
        self.drops = collections.Counter()
        self.after_batch = lambda name: None

    def on_batch(self, name, batch):
        assert batch.flags.c_contiguous and batch.dtype == np.uint8
        self.shapes.append(batch.shape)
        self.received[name] += as_bytes(batch)
        self.after_batch(name)

    def on_datagram(self, data, origin):
        self.received[origin].append(data)

    def on_drop(self, name, reason, count):
        self.drops[name, reason] += count


class Peer:
    def __init__(self, host, port):
        self.sock = socket.socket(
            socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM
        )
        self.sock.bind((host, port))
        self.sock.setblocking(False)
        quirks.enlarge_buffers(self.sock)
        self.address = Address(*self.sock.getsockname()[:2])
        self._received = []

    def send(self, to, *datagrams):
        for data in datagrams:
            self.sock.sendto(data, (to.host, to.port))

    def received(self):
        """Everything so far, as (data, sender)."""
        with contextlib.suppress(BlockingIOError):
            while True:
                data, sender = self.sock.recvfrom(65536)
                self._received.append((data, Address(*sender[:2])))
        return self._received


class Rig:
    def __init__(self, cleanup):
        self._cleanup = cleanup

    def peer(self, host="127.0.0.1", port=0):
        peer = Peer(host, port)
        self._cleanup.callback(peer.sock.close)
        return peer

    async def port(self, address, *, bind=None, longest=LONGEST, **neighbours):
        record = Record()
        port = await Port.open(
            address, neighbours, record.on_batch, record.on_drop, bind=bind, max_datagram=longest
        )
        self._cleanup.callback(port.close)
        return port, record

    async def listen(self, address, bind_host=None):
        record = Record()
        side = await SideSocket.listen(address, record.on_datagram, record.on_drop, bind_host)
        self._cleanup.callback(side.close)
        return side, record

    async def dial(self, **sinks):
        record = Record()
        side = await SideSocket.dial(sinks, record.on_datagram, record.on_drop)
        self._cleanup.callback(side.close)
        return side, record
