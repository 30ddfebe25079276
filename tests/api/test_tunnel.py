"""Tunnels on real sockets, inside one program."""

import asyncio
import socket
import struct
from contextlib import AsyncExitStack, asynccontextmanager
from random import Random

import pytest

from rrnc_net import ConfigError, Identity, Relay, Tunnel, limits
from rrnc_net.lab.loopback import free_addresses, on_loopback
from rrnc_net.network.shapes import from_links, layered
from rrnc_net.protocol.crypto.identity import public_bytes

DATA = Random(0).randbytes(3_000_000)
HOST = "127.0.0.1"


class Site:
    """alice and carol reach bob through r1."""

    def __init__(self):
        network = from_links([("alice", "r1", None), ("carol", "r1", None), ("r1", "bob", None)])
        self.ids = {name: Identity(Random().randbytes(32)) for name in network.nodes}
        keys = {name: public_bytes(identity) for name, identity in self.ids.items()}
        self.network = on_loopback(network).with_public_keys(keys)
        self.stack = AsyncExitStack()

    def make(self, name, **options):
        return Tunnel(self.network, identity=self.ids[name], **options)

    async def open(self, name, **options):
        return await self.stack.enter_async_context(self.make(name, **options))

    async def serve(self, handler):
        server = await asyncio.start_server(handler, HOST, 0)
        self.stack.callback(server.close)
        return f"{HOST}:{server.sockets[0].getsockname()[1]}"

    async def forward(self, target, kind=socket.SOCK_STREAM):
        """Returns a local port that leads there."""
        prefix, port = "udp:" * (kind == socket.SOCK_DGRAM), free_addresses(1, kind)[0].port
        self.bob = await self.open("bob", offer={"it": prefix + target})
        self.alice = await self.open("alice", listen={f"{prefix}{port}": "bob/it"})
        return port


@pytest.fixture
async def site():
    made = Site()
    async with made.stack:
        await made.stack.enter_async_context(Relay(made.network, "r1", identity=made.ids["r1"]))
        yield made


@asynccontextmanager
async def connected(opening):
    reader, writer = await opening
    try:
        async with asyncio.timeout(60):
            yield reader, writer
    finally:
        writer.close()


async def echo(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)
        await writer.drain()
    writer.close()


async def exchange(opening, data):
    async with connected(opening) as (reader, writer):
        writer.write(data)
        writer.write_eof()
        return await reader.read()


async def until(condition):
    async with asyncio.timeout(60):
        while not (result := condition()):
            await asyncio.sleep(0.01)
    return result


def reset(writer):
    linger = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    writer.transport.abort()


async def test_streams_are_opened_and_accepted_and_each_knows_its_source(site):
    async def greet(reader, writer):
        writer.write(writer.get_extra_info("peername").encode() + await reader.read())
        await writer.drain()
        writer.close()
        await writer.wait_closed()

    (await site.open("bob")).accept("greet", greet)
    for name in "alice", "carol":
        opening = (await site.open(name)).open_connection("bob", "greet")
        assert await exchange(opening, DATA) == name.encode() + DATA


@pytest.mark.parametrize("size", [2, limits.FIRST_WINDOW_BYTES, len(DATA)])
async def test_what_is_written_before_a_tunnel_closes_still_reaches_a_late_reader(site, size):
    received = asyncio.get_running_loop().create_future()

    async def take(reader, writer):
        await asyncio.sleep(0.4)
        received.set_result(await reader.read())
        writer.close()

    (await site.open("bob")).accept("take", take)
    async with site.make("alice") as alice:
        _, writer = await alice.open_connection("bob", "take")
        writer.write(DATA[:size])
        writer.write_eof()
        await writer.drain()
        writer.close()
        await writer.wait_closed()
    assert await received == DATA[:size]


async def test_a_handler_that_fails_ends_only_its_connection(site):
    errors, bob, alice = [], await site.open("bob"), await site.open("alice")
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    bob.accept("faulty", lambda reader, writer: 1 / 0)
    bob.accept("echo", echo)
    with pytest.raises(ConnectionResetError, match="the program has failed"):
        await exchange(alice.open_connection("bob", "faulty"), b"")
    assert await exchange(alice.open_connection("bob", "echo"), b"hi") == b"hi"
    assert isinstance(errors[0]["exception"], ZeroDivisionError)


async def test_a_tunnel_that_crashes_resets_its_streams(site):
    (await site.open("bob")).accept("echo", echo)
    with pytest.raises(RuntimeError, match="a bug"):
        async with site.make("alice") as alice:
            reader, _ = await alice.open_connection("bob", "echo")
            alice._daemon._driver.stop(RuntimeError("a bug"))
            with pytest.raises(ConnectionResetError, match="alice has failed"):
                await reader.read()
            await alice.serve_forever()


async def test_a_client_that_leaves_before_its_answer_harms_nobody(site):
    port = await site.forward(await site.serve(echo))
    for _ in range(5):
        async with connected(asyncio.open_connection(HOST, port)) as (_, writer):
            writer.write(b"bye")
    assert await exchange(asyncio.open_connection(HOST, port), b"hi") == b"hi"
    await until(lambda: not site.alice._daemon.stats.tunnels["bob"].open_connections)


async def test_a_client_that_resets_while_it_is_held_back_is_noticed(site, monkeypatch):
    monkeypatch.setattr("rrnc_net.daemon.tunnel.daemon._SWEEP_SECONDS", 0.05)
    held = []
    port = await site.forward(await site.serve(lambda *streams: held.append(streams)))
    _, writer = await asyncio.open_connection(HOST, port)
    writer.write(DATA * 20)
    (half,) = await until(lambda: site.alice._daemon._sockets)
    stream = half._stream._stream
    while True:
        sent = stream._sent
        await asyncio.sleep(0.3)
        if held and stream._sent == sent:
            break
    reset(writer)
    await until(lambda: not (site.alice._daemon._sockets or site.bob._daemon._sockets))
    held[0][1].close()


async def test_only_what_is_offered_to_a_source_can_be_reached(site):
    target, (nobody,) = await site.serve(echo), free_addresses(1, socket.SOCK_STREAM)
    offer = {"private": target, "down": str(nobody), "dns": "udp:53000"}
    await site.open("bob", offer=offer, allow={"private": "carol"})
    alice, carol = await site.open("alice"), await site.open("carol")
    assert await exchange(carol.open_connection("bob", "private"), b"hi") == b"hi"
    reasons = {
        "private": "no such service is offered to alice",
        "other": "no such service is offered to alice",
        "down": "the service does not answer: Connection refused",
        "dns": "the service is not TCP",
    }
    for service, reason in reasons.items():
        with pytest.raises(ConnectionRefusedError, match=f"bob/{service}: {reason}"):
            await alice.open_connection("bob", service)
    with pytest.raises(ConfigError, match="cannot name a service"):
        await alice.open_connection("bob", target)


async def test_many_tcp_connections_at_once_leave_nothing_behind(site):
    port = await site.forward(await site.serve(echo))
    sent = [DATA[number : 50 * number] for number in range(100)] + [DATA]
    echoes = await asyncio.gather(*(exchange(asyncio.open_connection(HOST, port), d) for d in sent))
    assert echoes == sent
    ends = site.alice._daemon.stats.tunnels["bob"], site.bob._daemon.stats.tunnels["alice"]
    await until(lambda: not any(end.open_connections for end in ends))
    assert [(end.connections, end.resets) for end in ends] == [(101, 0)] * 2
    assert not site.alice._daemon._sockets and not site.bob._daemon._sockets


async def test_a_reset_crosses_in_both_directions(site):
    outcomes = asyncio.Queue()

    async def serve(reader, writer):
        if await reader.readexactly(1) == b"r":
            reset(writer)
            return
        writer.write(b"ok")
        outcomes.put_nowait((await asyncio.gather(reader.read(), return_exceptions=True))[0])
        writer.close()

    port = await site.forward(await site.serve(serve))
    async with connected(asyncio.open_connection(HOST, port)) as (reader, writer):
        writer.write(b"r")
        with pytest.raises(ConnectionResetError):
            await reader.read()
    async with connected(asyncio.open_connection(HOST, port)) as (reader, writer):
        writer.write(b"w")
        await reader.readexactly(2)
        reset(writer)
        assert isinstance(await outcomes.get(), ConnectionResetError)


async def test_a_stalled_reader_pushes_back_and_then_gets_every_byte(site):
    written, go_on = [0], asyncio.Event()

    async def pour(reader, writer):
        if await reader.readexactly(1) == b"e":
            return await echo(reader, writer)
        while not go_on.is_set():
            writer.write(DATA)
            written[0] += 1
            await writer.drain()
        return writer.close()

    port = await site.forward(await site.serve(pour))
    async with connected(asyncio.open_connection(HOST, port)) as (reader, writer):
        writer.write(b"p")
        sent, before = site.bob._daemon.stats.tunnels["alice"], -1
        while not written[0] or sent.sent_bytes - 2 > before:
            before = sent.sent_bytes
            assert await exchange(asyncio.open_connection(HOST, port), b"ehi") == b"hi"
            await asyncio.sleep(0.3)
        assert written[0] * len(DATA) < 3 * limits.CONNECTION_BYTES
        go_on.set()
        assert await reader.read() == DATA * written[0]


async def test_udp_clients_get_their_own_answers_and_mappings_are_capped(site, monkeypatch):
    monkeypatch.setattr(limits, "MAPPINGS", 3)
    loop = asyncio.get_running_loop()

    def udp():
        sock = site.stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.bind((HOST, 0))
        sock.setblocking(False)
        return sock

    server, seen = udp(), set()
    port = await site.forward(f"{HOST}:{server.getsockname()[1]}", socket.SOCK_DGRAM)
    async with asyncio.timeout(60):
        for size in 0, 1, 1400, 20_000, 65507:
            (client := udp()).sendto(DATA[:size], (HOST, port))
            data, sender = await loop.sock_recvfrom(server, 65536)
            udp().sendto(b"a stranger's", sender)
            server.sendto(data[::-1], sender)
            assert await loop.sock_recvfrom(client, 65536) == (DATA[:size][::-1], (HOST, port))
            seen.add(sender)
    far = site.bob._daemon.stats.tunnels["alice"]
    await until(lambda: far.open_connections == 3)
    assert len(seen) > 3 and far.connections == 5
    monkeypatch.setattr(limits, "MAPPING_SECONDS", 0)
    site.alice._daemon._udp_listeners[0].expire()
    await until(lambda: not far.open_connections)


async def test_a_listener_is_on_loopback_unless_told_otherwise(site):
    port = await site.forward(await site.serve(echo))
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection("127.0.0.2", port)
    with pytest.raises(
        ConfigError, match=f"cannot listen on {HOST}:{port}: Address already in use"
    ):
        await site.open("carol", listen={str(port): "bob/it"})


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("r1", {}, "r1 is a relay"),
        ("alice", {"offer": {"ssh": "22"}}, "alice is a source, not a sink"),
        ("bob", {"listen": {"22": "bob/ssh"}}, "bob is a sink, not a source"),
        ("bob", {"offer": {"s/h": "22"}}, "cannot name a service"),
        ("bob", {"offer": {"ssh": "localhost"}}, "has no port"),
        ("bob", {"offer": {"ssh": "0"}}, "choose one from 1"),
        ("bob", {"offer": {"ssh": "22"}, "allow": {"shh": "alice"}}, "allowed, but not offered"),
        ("bob", {"offer": {"ssh": "22"}, "allow": {"ssh": "alcie"}}, "no node is named"),
        ("bob", {"offer": {"ssh": "22"}, "allow": {"ssh": []}}, "must be allowed to some source"),
        ("alice", {"listen": {"22": "bob"}}, "write SINK/NAME"),
        ("alice", {"listen": {"22": "r1/ssh"}}, "r1 is a relay, not a sink"),
        ("alice", {"listen": {"22": "bob/a", "127.0.0.1:22": "bob/b"}}, "listened on twice"),
    ],
)
def test_mistakes_are_named(name, options, words):
    with pytest.raises(ConfigError, match=words):
        Site().make(name, **options)


def test_version_1_has_no_tunnels():
    with pytest.raises(ConfigError, match="needs a network file of version 2"):
        Tunnel(layered([1]), identity=Identity(bytes(32)))
