"""Small programs to run at a tunnel's ends. Each client prints one line of JSON.

python -m benchmarks.tunnel.probes NAME PORT [NUMBER...]
"""

import asyncio
import hashlib
import json
import socket
import sys
import time
from collections import Counter
from contextlib import suppress

import uvloop

HOST = "127.0.0.1"

_ECHO_BYTES = 200
_ECHO_PAUSE_SECONDS = 0.01
_DATAGRAM_BYTES = 1200
_CLIENTS = 50


def echo_server(port: int) -> None:
    class Echo(asyncio.Protocol):
        def connection_made(self, transport: asyncio.Transport) -> None:
            self._transport = transport

        def data_received(self, data: bytes) -> None:
            self._transport.write(data)

    async def serve() -> None:
        server = await asyncio.get_running_loop().create_server(Echo, HOST, port, backlog=1024)
        print("ready", flush=True)
        await server.serve_forever()

    uvloop.run(serve())


def echo(port: int, seconds: int) -> list[float]:
    """The round trips, but for the first, which sets the connection up."""
    trips, message = [], bytes(range(_ECHO_BYTES))
    with socket.create_connection((HOST, port), timeout=60) as sock, sock.makefile("rb") as answers:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while len(trips) < 2 or time.monotonic() < trips[0][1] + seconds:
            sent_at = time.monotonic()
            sock.sendall(message)
            if answers.read(_ECHO_BYTES) != message:
                sys.exit("the echo differs")
            trips.append((sent_at, time.monotonic()))
            time.sleep(_ECHO_PAUSE_SECONDS)
    return [back - sent for sent, back in trips[1:]]


def churn(port: int, connections: int) -> int:
    """Short connections, some at once."""

    async def client(count: int) -> None:
        for number in range(count):
            reader, writer = await asyncio.open_connection(HOST, port)
            writer.write(message := b"%0200d" % number)
            writer.write_eof()
            if await reader.read() != message:
                sys.exit("the echo differs")
            writer.close()

    async def run() -> None:
        await asyncio.gather(*(client(connections // _CLIENTS) for _ in range(_CLIENTS)))

    uvloop.run(run())
    return connections


def _datagram(number: int) -> bytes:
    head = number.to_bytes(4)
    return head + hashlib.shake_128(head).digest(_DATAGRAM_BYTES - len(head))


def send_datagrams(port: int, seconds: int, bits_per_second: int) -> int:
    interval, began = 8 * _DATAGRAM_BYTES / bits_per_second, time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for number in range(count := int(seconds / interval)):
            time.sleep(max(0.0, began + number * interval - time.monotonic()))
            sock.sendto(_datagram(number), (HOST, port))
    return count


def count_datagrams(port: int, quiet_seconds: int) -> dict[str, int]:
    copies, wrong = Counter(), 0
    with socket.socket(type=socket.SOCK_DGRAM) as sock, suppress(TimeoutError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        sock.bind((HOST, port))
        print("ready", flush=True)
        while data := sock.recv(65536):
            sock.settimeout(quiet_seconds)
            copies[number := int.from_bytes(data[:4])] += 1
            wrong += data != _datagram(number)
    return {"arrived": len(copies), "twice": copies.total() - len(copies), "wrong": wrong}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*map(int, sys.argv[2:]))))
