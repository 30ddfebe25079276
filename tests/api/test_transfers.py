"""Exact files over real sockets, through malicious relays, in both models."""

import socket
from collections import Counter
from contextlib import AsyncExitStack

import pytest

from rrnc_net import Attack, Relay, Sink, Source, UndeliveredError
from rrnc_net.daemon.files import BytesPayload
from rrnc_net.lab.loopback import on_loopback
from rrnc_net.network import shapes
from rrnc_net.network.model import Address
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.testing import local_network
from tests.api.helpers import at_sink, next_delivery, noise

pytestmark = pytest.mark.usefixtures("no_loop_errors")

KEY = bytes(range(32))
WHOLE = generation_bytes(shapes.layered([1]))
FILLS_ONE = WHOLE - BytesPayload(b"", "file").size


class Scribble(Attack):
    """Spoils every data packet, in so many bytes that no mixture is clean by chance."""

    def tamper(self, packets):
        if packets.kind == "data":
            packets.rows[:, -12:] = packets.random.integers(256, size=(len(packets.rows), 12))


class PolluteAndCount(Attack):
    def __init__(self):
        self.kinds = Counter()

    def tamper(self, packets):
        self.kinds[packets.kind] += len(packets.rows)
        packets.rows[:] = packets.random.integers(256, size=packets.rows.shape)


@pytest.mark.parametrize(
    "size", [0, 1, FILLS_ONE - 1, FILLS_ONE, FILLS_ONE + 1, FILLS_ONE + WHOLE, 3_000_000]
)
async def test_a_file_is_exact_though_no_packet_is_clean(tmp_path, model, size):
    data = noise(size)
    async with local_network(tmp_path, [1, 1], model=model, attacks={"r1": Scribble}) as net:
        receipt = await net.source.send_bytes(data, "file")
        delivery = await next_delivery(net.sink)
    assert delivery.path.read_bytes() == data
    assert (receipt.files, receipt.size, delivery.size) == (1, size, size)
    assert at_sink(net.sink, "polluted_packets") == at_sink(net.sink, "checked_packets") > 64


async def test_honest_relays_spread_pollution_and_the_sink_corrects_it(tmp_path, model):
    data = noise(2_000_000)
    async with local_network(tmp_path, [3, 3], model=model, attacks={"r1": "pollute"}) as net:
        await net.source.send_bytes(data, "file")
        assert (await next_delivery(net.sink)).path.read_bytes() == data
    counts = net.sink.counts()
    assert all(link.polluted_packets for link in counts.links.values())
    assert counts.error_rank > 0


async def test_an_honest_network_shows_no_pollution(tmp_path, model):
    async with local_network(tmp_path, [2, 2], model=model) as net:
        await net.source.send_bytes(noise(300_000), "file")
    assert at_sink(net.sink, "checked_packets") > 0
    assert at_sink(net.sink, "polluted_packets") == net.sink.counts().error_rank == 0


async def open_apart(nodes, folder, model, attack, timeout):
    """Tells each end that the other is at a trap, so whatever it sends there directly is caught."""
    trap = nodes.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    trap.bind(("127.0.0.1", 0))
    trap.setblocking(False)
    at = Address(*trap.getsockname())
    network = on_loopback(shapes.layered([3, 3], model=model))
    for name in network.relays:
        await nodes.enter_async_context(
            Relay(network, name, attack=attack if name == "r1" else None)
        )
    sinks_view = network.with_addresses({"source": at})
    side = {"sink": at} if network.nodes["sink"].side else {}
    sources_view = network.with_addresses({"sink": at}, side)
    sink = await nodes.enter_async_context(Sink(sinks_view, "sink", KEY, folder))
    source = await nodes.enter_async_context(Source(sources_view, KEY, timeout=timeout))
    return source, sink, trap


async def test_shared_secret_needs_no_route_between_the_ends(tmp_path):
    data, attack = noise(1_000_000), PolluteAndCount()
    async with AsyncExitStack() as nodes:
        source, sink, trap = await open_apart(nodes, tmp_path, "shared-secret", attack, 30)
        await source.send_bytes(data, "file")
        assert (await next_delivery(sink)).path.read_bytes() == data
        with pytest.raises(BlockingIOError):
            trap.recv(1)
    assert all(attack.kinds[kind] for kind in ("data", "control", "ack"))
    assert at_sink(sink, "polluted_packets") > 0


async def test_the_trap_does_catch_the_side_channel(tmp_path):
    async with AsyncExitStack() as nodes:
        source, _, trap = await open_apart(nodes, tmp_path, "secret-channel", None, 0.5)
        with pytest.raises(UndeliveredError):
            await source.send_bytes(b"x", "file")
        assert trap.recv(1)


async def test_every_sink_of_a_multicast_gets_the_file(tmp_path, model):
    data = noise(700_000)
    options = {"model": model, "sinks": 3, "attacks": {"r1": "pollute"}}
    async with local_network(tmp_path, [3, 2], **options) as net:
        await net.source.send_bytes(data, "file")
        for name, sink in net.sinks.items():
            assert (await next_delivery(sink)).path == tmp_path / name / "file"
            assert (tmp_path / name / "file").read_bytes() == data
            assert at_sink(sink, "polluted_packets") > 0
    assert len(net.sinks) == 3


async def test_a_butterfly_codes_for_both_sinks(tmp_path, model):
    data = noise(700_000)
    async with local_network(tmp_path, shapes.butterfly(model=model)) as net:
        await net.source.send_bytes(data, "file")
    for name, sink in net.sinks.items():
        assert (tmp_path / name / "file").read_bytes() == data
        assert sink.counts().links["r4"].checked_packets > 0


async def test_an_absent_sink_fails_by_itself(tmp_path, model):
    network = on_loopback(shapes.layered([1], model=model, sinks=2))
    async with (
        Relay(network, "r1"),
        Sink(network, "sink1", KEY, tmp_path),
        Source(network, KEY, timeout=5) as source,
    ):
        with pytest.raises(UndeliveredError, match="not delivered to sink2: no progress") as caught:
            await source.send_bytes(b"for both", "file")
    assert list(caught.value.failures) == ["sink2"]
    assert (tmp_path / "file").read_bytes() == b"for both"
