"""What somebody on the path between test hosts can do: record, forge an address, and flood."""

import contextlib
import itertools
import os
import random
import socket
import struct
import threading
import time
from typing import NamedTuple

from rrnc_net.daemon.udp import batches
from rrnc_net.protocol import wire
from rrnc_net.protocol.secure.tags import COUNTER, HEADER, INDEX, TAG

_ETH_P_IP, _IP_TRANSPARENT, _SO_RCVBUFFORCE = 0x0800, 19, 33
_TAP_BYTES = 1 << 22
_FORGERIES = 1024
_BURST_SECONDS = 0.002
_LATE_SECONDS = 0.01  # a flood that falls further behind does not catch up, and so fills no queue


class Datagram(NamedTuple):
    sender: tuple[str, int]
    receiver: tuple[str, int]
    payload: bytes


def tap(hosts, router):
    """A socket that keeps the first few thousand packets that reach the router."""
    with hosts.inside(router):
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_IP))
    sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _TAP_BYTES)
    return sock


def recorded(sock):
    """The UDP datagrams that a tap holds."""
    datagrams = []
    with contextlib.suppress(BlockingIOError):
        while True:
            packet = sock.recv(1 << 16, socket.MSG_DONTWAIT)
            protocol, one, other, *ports = struct.unpack_from(">9xB2x4s4sHH", packet)
            if protocol == socket.IPPROTO_UDP:
                ends = zip(map(socket.inet_ntoa, (one, other)), ports, strict=True)
                datagrams.append(Datagram(*ends, packet[28:]))
    return datagrams


def last_packet(datagrams, receiver):
    """The latest long packet, or slice of one, that went to this host."""
    return next(
        datagram
        for datagram in reversed(datagrams)
        if datagram.receiver[0] == receiver
        and datagram.payload[wire.KIND_COLUMN] in (wire.Kind.LONG, wire.Kind.SLICE)
    )


def impostor(hosts, host, sender, receiver):
    """A socket in this host that sends from an address which need not be its own."""
    # Or a router would match the genuine datagrams to this socket, and then not forward them.
    hosts.sysctl(host, "net.ipv4.ip_early_demux", 0)
    with hosts.inside(host):
        sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.IPPROTO_IP, _IP_TRANSPARENT, 1)
    sock.bind(sender)
    sock.connect(receiver)
    return sock


def forgeries(genuine, *, right_index, mixed):
    """Copies of a coded packet with a counter yet to come and a guessed tag.

    They are cut to just over the header, or if `mixed`, to any length from there on.
    """
    copies = []
    for _ in range(_FORGERIES):
        copy = bytearray(genuine[: random.randint(HEADER.size + 1, len(genuine))])
        copy[COUNTER], copy[TAG] = b"\x7f" + os.urandom(3), os.urandom(TAG.stop - TAG.start)
        if not right_index:
            copy[INDEX] = os.urandom(INDEX.stop - INDEX.start)
        copies.append(bytes(copy if mixed else copy[: HEADER.size + 1]))
    return copies


class Flood:
    """Repeats the datagrams at `rate` (bit/s of whole frames), for `seconds` at most."""

    def __init__(self, sock, datagrams, rate, seconds):
        self.sent = self.sent_bits = 0
        self._sock, self._rate, self._seconds = sock, rate, seconds
        self._bursts = list(_bursts(datagrams, rate * _BURST_SECONDS))
        self._enough = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._enough.set()
        self._thread.join()
        self._sock.close()

    @property
    def running(self):
        return self._thread.is_alive()

    def _send(self):
        due = time.monotonic()
        end = due + self._seconds
        for burst in itertools.cycle(self._bursts):
            if due >= end or self._enough.wait(due - time.monotonic()):
                return
            for batch in burst:
                bits = _frame_bits(batch.shape[1])
                due += len(batch) * bits / self._rate
                with contextlib.suppress(OSError):  # the queue is full, or the port has closed
                    count = batches.send(self._sock, batch, 1)
                    self.sent, self.sent_bits = self.sent + count, self.sent_bits + count * bits
            due = max(due, time.monotonic() - _LATE_SECONDS)


def _frame_bits(length):
    return 8 * (length + 14 + 20 + 8)


def _bursts(datagrams, bits):
    """Lists of batches. Each batch holds datagrams of one length, and takes one system call."""
    count = max(1, int(bits * len(datagrams) / sum(_frame_bits(len(one)) for one in datagrams)))
    for start in range(0, len(datagrams), count):
        runs = itertools.groupby(datagrams[start : start + count], len)
        yield [wire.as_batch(b"".join(run)).reshape(-1, length) for length, run in runs]
