"""One file over one aioquic stream on loopback, tuned as far as its options go.

Usage: python -m benchmarks.speed.quic receive FOLDER   (prints its port)
       python -m benchmarks.speed.quic send FOLDER PORT FILE   (prints its seconds)
"""

import asyncio
import datetime
import os
import socket
import sys
import time
from pathlib import Path
from typing import Any

import uvloop
from aioquic.asyncio import QuicConnectionProtocol
from aioquic.asyncio.server import QuicServer
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import QuicEvent, StreamDataReceived
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rrnc_net.limits import SOCKET_BUFFER_BYTES

_NAME = "localhost"
_DATAGRAM_BYTES = 1472  # all that an MTU of 1,500 holds; the default is 1,200
_WINDOW_BYTES = 1 << 30


def _configuration(**options: Any) -> QuicConfiguration:
    return QuicConfiguration(
        alpn_protocols=["file"],
        max_datagram_size=_DATAGRAM_BYTES,
        max_data=_WINDOW_BYTES,
        max_stream_data=_WINDOW_BYTES,
        **options,
    )


def _socket() -> socket.socket:
    sock = socket.socket(type=socket.SOCK_DGRAM)
    for option in socket.SO_RCVBUF, socket.SO_SNDBUF:
        sock.setsockopt(socket.SOL_SOCKET, option, SOCKET_BUFFER_BYTES)
    sock.bind(("127.0.0.1", 0))
    return sock


def _certificate(key: ec.EllipticCurvePrivateKey) -> x509.Certificate:
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _NAME)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    names = x509.SubjectAlternativeName([x509.DNSName(_NAME)])
    return builder.add_extension(names, critical=False).sign(key, hashes.SHA256())


async def receive(folder: Path) -> None:
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = _certificate(key)
    (folder / "certificate").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    configuration = _configuration(is_client=False, certificate=certificate, private_key=key)

    class Receiver(QuicConnectionProtocol):
        def quic_event_received(self, event: QuicEvent) -> None:
            if isinstance(event, StreamDataReceived):
                file.write(event.data)
                if event.end_stream:
                    file.flush()
                    os.fsync(file.fileno())
                    self._quic.send_stream_data(event.stream_id, b"stored", end_stream=True)

    with (folder / "received").open("wb", buffering=1 << 20) as file, _socket() as sock:
        await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: QuicServer(configuration=configuration, create_protocol=Receiver), sock=sock
        )
        print(sock.getsockname()[1], flush=True)
        await asyncio.Event().wait()


async def send(folder: Path, port: int, path: Path) -> None:
    began = time.monotonic()
    configuration = _configuration(server_name=_NAME, cafile=str(folder / "certificate"))
    _, client = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: QuicConnectionProtocol(QuicConnection(configuration=configuration)), sock=_socket()
    )
    client.connect(("127.0.0.1", port))
    await client.wait_connected()
    reader, writer = await client.create_stream()
    writer.write(path.read_bytes())
    writer.write_eof()
    await reader.read()
    print(time.monotonic() - began)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["receive", folder]:
            uvloop.run(receive(Path(folder)))
        case ["send", folder, port, path]:
            uvloop.run(send(Path(folder), int(port), Path(path)))
        case _:
            sys.exit(__doc__)
