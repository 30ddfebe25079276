import asyncio
import re
import socket
import threading
import time
from contextlib import contextmanager, suppress

import pytest
from click.testing import CliRunner

from rrnc_net import Relay, Source, limits
from rrnc_net.cli import status
from rrnc_net.cli.main import rrnc
from rrnc_net.lab.loopback import free_addresses, on_loopback
from rrnc_net.network import shapes
from tests.api.helpers import until, with_identities

OK = b"HTTP/1.0 200 OK\r\n\r\n"


def show(address):
    return CliRunner().invoke(rrnc, ["status", str(address), "--interval", "0.01"])


def page(uptime, moved, name="r1"):
    link = f'neighbour="{name}",place="upstream"'
    return (
        OK
        + f"""\
rrnc_node_info{{node="{name}",role="sink",model="shared-secret",version="1",kernel="avx2"}} 1
rrnc_uptime_seconds {uptime}
rrnc_goodput_bytes_total {moved}
rrnc_generations_total 10
rrnc_stages_total 12
rrnc_error_rank_total 315
rrnc_error_rank_max 40
rrnc_transfers_delivered_total 3
rrnc_link_sent_bytes_total{{{link}}} 0
rrnc_link_received_bytes_total{{{link}}} {moved * 2}
rrnc_link_checked_packets_total{{{link}}} 1000
rrnc_link_polluted_packets_total{{{link}}} 250
rrnc_link_drops_total{{{link},reason="over-quota"}} 1234
""".encode()
    )


@contextmanager
def answering(*answers):
    """A server that gives each client the next answer: bytes, or pieces of them."""

    def serve():
        with suppress(OSError):
            for answer in answers:
                with listener.accept()[0] as client:
                    client.recv(4096)
                    for piece in [answer] if isinstance(answer, bytes) else answer:
                        client.sendall(piece)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"


def rows(result):
    assert result.exit_code == 0, result.output
    return [re.split(r"\s{2,}", line.strip()) for line in result.stdout.splitlines()]


def test_rates_come_from_two_readings_and_the_daemons_clock():
    with answering(page(60, 10**6), page(62, 6 * 10**6)) as address:
        table = rows(show(address))
    assert table[0] == ["r1: sink, up 0:01:02 (shared-secret, rrnc 1, kernel avx2)"]
    assert ["goodput", "20 Mbit/s now, 6.0 MB in all"] in table
    assert ["generations", "10, in 1.20 stages each"] in table
    assert ["error rank", "31.5 a generation, 40 at most"] in table
    assert ["from r1", "40 Mbit/s", "0 bit/s", "-", "-", "25.0%"] in table
    assert ["over-quota", "r1", "1,234"] in table


async def test_it_reads_a_real_relay():
    (address,) = free_addresses(1, socket.SOCK_STREAM)
    network = on_loopback(shapes.layered([1]))
    async with Relay(network, "r1", metrics=str(address)):
        table = rows(await asyncio.to_thread(show, address))
    assert table[0][0].startswith("r1: relay, up 0:")
    assert {"from source", "to sink"} <= {row[0] for row in table}
    assert ["sink", str(network.nodes["sink"].address), "-", "-"] in table


async def test_it_shows_a_links_address_last_handshake_and_round_trip():
    (address,) = free_addresses(1, socket.SOCK_STREAM)
    network, own = with_identities(on_loopback(shapes.layered([1])), behind_nat=["source", "sink"])
    async with (
        Relay(network, "r1", identity=own["r1"], metrics=str(address)) as relay,
        Source(network, identity=own["source"]),
    ):
        await until(lambda: relay._daemon.stats.links["source"].round_trip)
        table = rows(await asyncio.to_thread(show, address))
    assert ["neighbour", "address", "last handshake", "round trip"] in table
    [row] = (" ".join(row) for row in table if row[0] == "source")
    assert re.fullmatch(r"source 127\.0\.0\.1:\d+ 0:\d\d:\d\d ago [\d,.]+ ms", row)
    assert ["sink", "-", "-", "-"] in table


def test_what_it_fetches_stays_text():
    name = "\x1b]0;x\x07[/red]:smile:\\n\u202e" + "y" * 5000
    with answering(page(1, 0, name), page(2, 0, name)) as address:
        result = show(address)
    assert r"\x1b]0;x\x07[/red]:smile:\n\u202e" in rows(result)[0][0]
    assert result.stdout.replace("\n", "").isprintable()
    assert "y" * 100 not in result.stdout


@pytest.mark.parametrize(
    "number", [float("nan"), float("inf"), -1, 1e19, 1e-320, 10**400], ids=type
)
def test_no_number_breaks_it(number):
    odd = re.sub(rb"(?m)(total\S*|max) \S+$", rb"\1 " + str(number).encode(), page(1e19, 0))
    with answering(page(1, 0), odd) as address:
        result = show(address)
    assert result.exit_code == 0 or "not with the metrics" in result.stderr


def forever(piece, pause):
    yield page(1, 0)
    while True:
        yield piece
        time.sleep(pause)


@pytest.mark.parametrize(
    "answer",
    [
        b"",
        b"SSH-2.0\r\n",
        OK + b"<html>\x1b[2J",
        OK + b"\xff\xfe",
        OK + b"node_cpu_seconds_total 1\n",
        b"HTTP/1.0 302 Found\r\nLocation: /elsewhere\r\n\r\n",
        forever(b"#" * limits.KIB * 64, 0),
    ],
    ids=["nothing", "ssh", "html", "binary", "other", "redirect", "endless"],
)
def test_another_kind_of_server_is_named(answer):
    with answering(answer) as address:
        result = show(address)
    assert result.exit_code == 1
    assert result.output == f"rrnc: {address} answers, but not with the metrics of an rrnc daemon\n"


def test_a_trickle_does_not_hold_it(monkeypatch):
    monkeypatch.setattr(status, "_TIMEOUT_SECONDS", 0.2)
    with answering(forever(b"#", 0.02)) as address:
        assert "did not answer within 0.2 s" in show(address).stderr


def test_a_restart_gives_no_negative_rate():
    with answering(page(60, 10**6), page(1, 0)) as address:
        assert "restarted" in show(address).stderr


def test_a_closed_port_and_a_wrong_address_are_told_apart():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        refused = show(f"127.0.0.1:{closed.getsockname()[1]}")
    assert (refused.exit_code, "--metrics" in refused.stderr) == (1, True)
    wrong = show("localhost")
    assert (wrong.exit_code, "has no port" in wrong.stderr) == (2, True)
