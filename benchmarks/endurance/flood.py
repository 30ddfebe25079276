"""A configured neighbour that sends nothing but junk, while a stream passes by another path."""

import itertools
import os
import random
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from benchmarks.endurance.rows import MEMORY, Cells, Settings, peaks
from benchmarks.harness.data import MB
from benchmarks.harness.processes import NoResult, Workspace
from benchmarks.harness.rig import Rig, on_loopback
from benchmarks.harness.stream import Stream, endless
from rrnc_net.daemon.udp.drops import Drop
from rrnc_net.network.header import HEADERS
from rrnc_net.network.model import Network
from rrnc_net.network.shapes import from_links
from rrnc_net.protocol import wire

_BAD = "bad"
_BURST = 128
_QUEUED_BYTES = 1 << 20  # in the victim's sockets, above which the flood waits if it can afford to
_STREAM_BLOCK_BYTES, _STREAM_INTERVAL = 100_000, 0.02  # 5 MB/s
_TRANSFER_NAME_BYTES = 4


def measure(kind: str, victim: str, settings: Settings) -> Cells:
    """`victim` is "relay" or "sink"; `kind` is "junk" or "invented"."""
    links = [("source", "r1"), ("r1", "relay"), ("relay", "sink"), ("source", _BAD), (_BAD, victim)]
    network = on_loopback(from_links([(*ends, None) for ends in links], model=settings.model))
    here, there = network.nodes[_BAD].address, network.nodes[victim].address
    with Workspace() as space, socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((here.host, here.port))
        rig = Rig(space, network, verbose=settings.verbose, metrics=True)
        rig.start_relays(absent=[_BAD])
        stream = Stream(rig, endless(_STREAM_BLOCK_BYTES), _STREAM_INTERVAL)
        datagrams = _junk(network) if kind == "junk" else _invented(_overhear(sock))
        sock.connect((there.host, there.port))
        logged = {name: daemon.log().count("\n") for name, daemon in rig.daemons.items()}
        began = time.monotonic()
        _send(sock, datagrams, settings)
        ended = time.monotonic()
        lines = max(daemon.log().count("\n") - logged[n] for n, daemon in rig.daemons.items())
        time.sleep(min(1.0, ended - began))  # for what is still queued
        counts = rig.link_counts(victim)[_BAD]
        stream.end()
    if not (arrived := counts["received_packets"]):
        raise NoResult("the flood did not arrive")
    seconds = ended - began
    counts.pop(f"dropped {Drop.RECEIVE_BUFFER_FULL}", None)  # those did not arrive
    drops = {name: count for name, count in counts.items() if name.startswith("dropped")}
    reason = max(drops, key=drops.__getitem__, default="")
    return {
        "arrived": f"{arrived:,.0f} in {seconds:.0f} s",
        "dropped": f"{drops[reason]:,.0f}{reason.removeprefix('dropped')}" if reason else "",
        MEMORY: peaks(rig),
        "log lines/s": f"{lines / max(1.0, seconds):.1f}",
        "stream, MB/s": f"{stream.rate(began, ended) / MB:.1f}",
    }


def _send(sock: socket.socket, datagrams: Iterator[bytes], settings: Settings) -> None:
    """As fast as the victim reads, so that they arrive; but all within the time allowed."""
    began, port = time.monotonic(), sock.getpeername()[1]
    for sent in range(0, settings.datagrams, _BURST):
        due = began + settings.flood_seconds * sent / settings.datagrams
        while time.monotonic() < due and _queued_bytes(port) > _QUEUED_BYTES:
            time.sleep(0.002)
        try:
            for datagram in itertools.islice(datagrams, min(_BURST, settings.datagrams - sent)):
                sock.send(datagram)
        except ConnectionRefusedError:
            raise NoResult("the victim's port has closed") from None


def _queued_bytes(port: int) -> int:
    sockets = (line.split() for line in Path("/proc/net/udp").read_text().splitlines())
    return sum(int(row[4][9:], 16) for row in sockets if row[1].endswith(f":{port:04X}"))


def _junk(network: Network) -> Iterator[bytes]:
    """Random bytes, of every length that the link allows."""
    lengths = range(1, HEADERS[1].size + network.row_bytes + 1)
    return itertools.cycle([os.urandom(length) for length in random.choices(lengths, k=20_000)])


def _overhear(sock: socket.socket) -> wire.Group:
    """A genuine stage, of those that the source has sent to this neighbour."""
    with suppress(BlockingIOError):
        while True:
            packets = wire.parse(wire.as_batch(sock.recv(1 << 16, socket.MSG_DONTWAIT)))
            if isinstance(packets, wire.Packets) and packets.group.kind == wire.Kind.LONG:
                return packets.group
    raise NoResult("the source sent the bad neighbour no stage to imitate")


def _invented(genuine: wire.Group) -> Iterator[bytes]:
    """Well-formed packets of the running transfer, each of a group of its own."""
    row = os.urandom(genuine.width)
    for first in itertools.count(0, _BURST):
        for header in wire.blank_packets(genuine, 1, first, _BURST)[:, : HEADERS[1].size]:
            invention = random.randbytes(wire.NAME_BYTES - _TRANSFER_NAME_BYTES)
            name = genuine.name[:_TRANSFER_NAME_BYTES] + invention
            yield header.tobytes().replace(genuine.name, name) + row
