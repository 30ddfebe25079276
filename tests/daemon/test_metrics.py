import asyncio
import re
import socket
import struct
import time
from contextlib import ExitStack
from email.utils import parsedate_to_datetime
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rrnc_net import ConfigError, Relay, Sink, Source, limits
from rrnc_net.cli.scrape import scrape
from rrnc_net.daemon import metrics
from rrnc_net.daemon.relay import RelayDaemon
from rrnc_net.lab.loopback import free_addresses, on_loopback
from rrnc_net.network import shapes
from rrnc_net.network.model import Address
from rrnc_net.protocol.stats import TunnelStats
from tests.api.helpers import DEADLINE_SECONDS, noise

ANY_PORT = Address("127.0.0.1", 0)
HEALTH = b"GET /health HTTP/1.1\r\nHost: x\r\n\r\n"
MANUAL = Path(__file__).parents[2] / "docs/monitoring.md"


@pytest.fixture
async def daemon():
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    async with RelayDaemon(on_loopback(shapes.layered([1])), "r1") as daemon:
        yield daemon
    assert not errors


@pytest.fixture
async def address(daemon):
    async with metrics.serve(daemon, ANY_PORT) as address:
        yield address


def connect(address):
    return socket.create_connection((address.host, address.port), DEADLINE_SECONDS)


async def hear(sock):
    def read():
        try:
            return sock.makefile("rb").read()
        except ConnectionResetError:
            return b""

    return await asyncio.to_thread(read)


async def ask(address, *pieces):
    with connect(address) as sock:
        for piece in pieces:
            sock.sendall(piece)
            await asyncio.sleep(0.01)
        return await hear(sock)


@pytest.mark.parametrize(
    ("request_", "status", "ending"),
    [
        (HEALTH, 200, b"\r\n\r\nok\n"),
        (b"GET /health?x=1 HTTP/1.0\n\n", 200, b"ok\n"),
        (b"HEAD /metrics HTTP/1.1\r\n\r\n", 200, b"\r\n\r\n"),
        (b"GET /<script> HTTP/1.1\r\n\r\n", 404, b"\r\n\r\ntry /metrics or /health\n"),
        (b"POST /metrics HTTP/1.1\r\n\r\n", 501, b"\r\n\r\n"),
        (b"GET HTTP://[::1]:9464/health?x=/ HTTP/1.1\r\nHost: x\r\n\r\n", 200, b"ok\n"),
        (b"GET http://health HTTP/1.1\r\nHost: x\r\n\r\n", 404, b"/health\n"),
        (b"\r\n\r\n" + HEALTH, 200, b"ok\n"),
        (b"GET /health please\r\n\r\n", 400, b"\r\n\r\n"),
        (bytes(range(256)) + b"\r\n\r\n", 400, b"\r\n\r\n"),
    ],
    ids=["health", "bare", "head", "unknown", "post", "url", "host", "gap", "version", "junk"],
)
async def test_each_request_gets_its_answer(address, request_, status, ending):
    answer = await ask(address, request_[:5], request_[5:])
    assert answer.startswith(b"HTTP/1.1 %d " % status)
    assert answer.endswith(ending)
    (date,) = re.findall(r"\r\nDate: (\w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT)\r\n", answer.decode())
    assert abs(parsedate_to_datetime(date).timestamp() - time.time()) < DEADLINE_SECONDS


async def test_the_metrics_tell_what_happened_on_each_link(tmp_path):
    network, key = on_loopback(shapes.layered([2])), bytes(32)
    (at,) = free_addresses(1, socket.SOCK_STREAM)
    async with (
        Relay(network, "r1", attack="pollute"),
        Relay(network, "r2"),
        Sink(network, "sink", key, tmp_path, metrics=str(at)),
        Source(network, key) as source,
    ):
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.sendto(b"?", ("127.0.0.1", network.nodes["sink"].address.port))
        await source.send_bytes(noise(300_000), "file")
        reading = await asyncio.to_thread(scrape, at, DEADLINE_SECONDS)
    assert reading.total("node_info", node="sink", role="sink") == 1
    assert 300_000 < reading.total("goodput_bytes_total") < 301_000
    assert reading.total("stages_total") >= reading.total("generations_total") >= 4
    assert reading.total("link_polluted_packets_total", neighbour="r1", place="upstream") > 0
    assert reading.total("link_polluted_packets_total", neighbour="r2") == 0
    assert reading.total("link_received_bytes_total", neighbour="r2") > 300_000
    assert reading.total("drops_total", reason="stranger") >= 1


async def test_the_manual_lists_every_metric_with_its_labels(daemon, address):
    daemon.stats.drops["stranger"] += 1
    daemon.stats.verdicts["r1", "sink", "junk"] += 1
    daemon.stats.links["source"].drops["duplicate"] += 1
    daemon.stats.tunnels["sink"] = TunnelStats()
    daemon.stats.links["source"].handshake_at = daemon.clock.now()
    page = (await ask(address, b"GET /metrics HTTP/1.1\r\n\r\n")).partition(b"\r\n\r\n")[2]
    served = {
        sample.name: set(sample.labels)
        for family in text_string_to_metric_families(page.decode())
        for sample in family.samples
        if not sample.name.startswith("rrnc_process_")
    }
    rows = re.findall(r"^\| (`rrnc_[^|]+)\|([^|]*)\|", MANUAL.read_text(), re.MULTILINE)
    link = {"neighbour", "place"}
    assert served == {
        name: set(re.findall(r"`(\w+)`", labels))
        | (link if "_link_" in name else set())
        | ({"far_end"} if "_tunnel_" in name else set())
        for names, labels in rows
        for name in re.findall(r"`(\w+)`", names)
    }


async def test_a_stopped_daemon_is_not_healthy(daemon, address):
    await daemon.__aexit__()
    assert (await ask(address, HEALTH)).startswith(b"HTTP/1.1 503 ")


async def test_idle_clients_make_way(address, monkeypatch):
    monkeypatch.setattr(limits, "HTTP_CLIENT_SECONDS", 3600)
    tasks = len(asyncio.all_tasks())
    with ExitStack() as held:
        idle = [held.enter_context(connect(address)) for _ in range(2 * limits.HTTP_CLIENTS)]
        assert (await ask(address, HEALTH)).endswith(b"ok\n")
        assert len(asyncio.all_tasks()) <= tasks + limits.HTTP_CLIENTS + 1  # one may be leaving
        assert await hear(idle[0]) == b""


async def test_an_endless_request_is_cut_off_by_its_size(address, monkeypatch):
    monkeypatch.setattr(limits, "HTTP_CLIENT_SECONDS", 3600)
    assert await ask(address, b"GET /" + b"a" * limits.HTTP_REQUEST_BYTES) == b""


async def test_a_silent_client_is_cut_off_by_the_clock(address, monkeypatch):
    monkeypatch.setattr(limits, "HTTP_CLIENT_SECONDS", 0.05)
    assert await ask(address, b"GET /hea") == b""


async def test_clients_that_hang_up_do_no_harm(address):
    for request in b"", b"GET /me", b"GET /metrics HTTP/1.1\r\n\r\n":
        with connect(address) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            sock.sendall(request)
    assert (await ask(address, HEALTH)).endswith(b"ok\n")


async def test_closing_drops_the_clients_and_frees_the_port(daemon):
    async with metrics.serve(daemon, ANY_PORT) as address:
        idle = connect(address)
        await ask(address, HEALTH)
    with idle:
        assert await hear(idle) == b""
    async with metrics.serve(daemon, address):
        assert (await ask(address, HEALTH)).endswith(b"ok\n")


async def test_a_port_in_use_is_named(daemon, address):
    with pytest.raises(ConfigError, match=f"TCP port {address.port} is already in use"):
        async with metrics.serve(daemon, address):
            pass
