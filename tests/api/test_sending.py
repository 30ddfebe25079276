"""Paths, bytes and streams, and the errors that each can end in."""

import asyncio
import pickle

import pytest
from blake3 import blake3

from rrnc_net import ConfigError, Relay, Sink, Source, UndeliveredError
from rrnc_net.lab.loopback import on_loopback
from rrnc_net.network import shapes
from rrnc_net.testing import local_network
from tests.api.helpers import DEADLINE_SECONDS, next_delivery, noise, until

pytestmark = pytest.mark.usefixtures("no_loop_errors")

KEY = bytes(range(32))
NETWORK = shapes.layered([1])


@pytest.fixture
async def net(tmp_path):
    async with local_network(tmp_path, [1]) as net:
        yield net


async def chunks_of(*chunks):
    for chunk in chunks:
        if isinstance(chunk, Exception):
            raise chunk
        yield chunk


async def test_paths_arrive_one_delivery_to_a_file(net, tmp_path):
    (tmp_path / "album").mkdir()
    (tmp_path / "album/é 1").write_bytes(b"one")
    (tmp_path / "album/link").symlink_to("é 1")
    (tmp_path / "note").write_bytes(b"four")
    receipt = await net.source.send_path(tmp_path / "album", str(tmp_path / "note"))
    assert (receipt.files, receipt.size) == (2, 7)
    assert receipt.skipped == {str(tmp_path / "album/link"): "a symbolic link"}
    for name, content in ("album/é 1", b"one"), ("note", b"four"):
        delivery = await next_delivery(net.sink)
        assert (delivery.name, delivery.path.read_bytes()) == (name, content)
        assert delivery.blake3 == blake3(content).hexdigest()


@pytest.mark.parametrize(
    "chunks",
    [[], [b"", b"a", b"", bytearray(b"b"), memoryview(b"c")], [b"x"] * 2000, [noise(3_000_000)]],
    ids=["none", "mixed", "tiny", "large"],
)
async def test_a_stream_arrives_as_one_file(net, chunks):
    receipt = await net.source.send_stream(chunks_of(*chunks), "log")
    assert (await next_delivery(net.sink)).path.read_bytes() == b"".join(chunks)
    assert receipt.size == sum(map(len, chunks))


async def test_a_stream_may_reuse_its_buffer(net):
    async def refilled():
        buffer = bytearray(1000)
        for value in range(200):
            buffer[:] = bytes([value]) * 1000
            yield buffer

    await net.source.send_stream(refilled(), "log")
    expected = b"".join(bytes([value]) * 1000 for value in range(200))
    assert (await next_delivery(net.sink)).path.read_bytes() == expected


async def test_a_stream_may_be_silent_for_longer_than_the_timeout(tmp_path, model):
    async def slow():
        await asyncio.sleep(4)
        yield b"at last"

    async with local_network(tmp_path, [1], model=model, timeout=3) as net:
        await net.source.send_stream(slow(), "log")
    assert (tmp_path / "sink/log").read_bytes() == b"at last"


@pytest.mark.parametrize(("bad", "error"), [(KeyError("mine"), KeyError), ("text", TypeError)])
async def test_a_broken_stream_fails_at_both_ends_and_both_go_on(net, tmp_path, bad, error):
    with pytest.raises(error):
        await net.source.send_stream(chunks_of(b"start", bad), "log")
    await net.source.send_bytes(b"next", "next")
    with pytest.raises(UndeliveredError, match="its input failed"):
        await next_delivery(net.sink)
    assert (await next_delivery(net.sink)).name == "next"
    assert not (tmp_path / "sink/log").exists()


async def test_concurrent_sends_take_turns(net):
    files = {f"file{size}": noise(size) for size in (200_000, 10, 90_000)}
    await asyncio.gather(*(net.source.send_bytes(data, name) for name, data in files.items()))
    deliveries = [await next_delivery(net.sink) for _ in files]
    assert {one.name: one.path.read_bytes() for one in deliveries} == files


async def test_an_existing_file_is_kept_and_the_source_told(net, tmp_path):
    await net.source.send_bytes(b"first", "file")
    with pytest.raises(UndeliveredError, match="file") as caught:
        await net.source.send_bytes(b"second", "file")
    assert (tmp_path / "sink/file").read_bytes() == b"first"
    assert pickle.loads(pickle.dumps(caught.value)).failures == caught.value.failures


async def test_a_sink_that_leaves_after_its_file_has_confirmed_it(tmp_path, model):
    network = on_loopback(shapes.layered([1], model=model))
    (tmp_path / "file").write_bytes(b"old")

    async def receive_one():
        async with Sink(network, "sink", KEY, tmp_path, overwrite=True) as sink:
            return await next_delivery(sink)

    async with Relay(network, "r1"), Source(network, KEY) as source:
        delivery, _ = await asyncio.gather(receive_one(), source.send_bytes(b"new", "file"))
    assert delivery.path.read_bytes() == b"new"


async def test_iterating_and_serving_end_when_the_nodes_close(tmp_path):
    names = []

    async def collect(sink):
        async for delivery in sink:
            names.append(delivery.name)

    async with local_network(tmp_path, [1]) as net:
        users = asyncio.gather(collect(net.sink), net.relays["r1"].serve_forever())
        await net.source.send_bytes(b"", "file")
        await until(lambda: names)
        assert not users.done()
    await asyncio.wait_for(users, DEADLINE_SECONDS)
    assert names == ["file"]


async def test_what_cannot_be_sent_is_refused_before_the_start(net, tmp_path):
    for send, words in [
        (net.source.send_path(tmp_path / "missing"), "No such file"),
        (net.source.send_path(), "nothing to send"),
        (net.source.send_bytes(b"", "../up"), "'..' part"),
        (net.source.send_stream(chunks_of(), ""), "empty"),
    ]:
        with pytest.raises(ConfigError, match=words):
            await send
    for send in net.source.send_bytes(5, "five"), net.source.send_stream([b"sync"], "list"):
        with pytest.raises(TypeError):
            await send
    assert net.source.counts().stages == 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Relay("net.toml", "r1"), "load_network"),
        (lambda: Relay(NETWORK, "sink"), "is a sink, not a relay"),
        (lambda: Relay(NETWORK, "r1", attack="polute"), "did you mean 'pollute'"),
        (lambda: Relay(NETWORK, "r1", metrics="localhost"), "has no port"),
        (lambda: Source(NETWORK, "bob.key"), "load_key"),
        (lambda: Source(NETWORK, KEY[:16]), "32 bytes"),
        (lambda: Source(NETWORK, {"bob": KEY}), "no node is named 'bob'"),
        (lambda: Source(NETWORK, {}), "no key is given for the sink sink"),
        (lambda: Source(NETWORK, KEY, timeout=float("nan")), "above 0"),
        (lambda: Sink(NETWORK, "sink", KEY, "/dev/null/inbox"), "output folder"),
        (lambda: local_network("unused", [3, 0]), "1 or more"),
        (lambda: local_network("unused", "net.toml"), "loaded network"),
        (lambda: local_network("unused", [100]), "the most is 64"),
        (lambda: local_network("unused", model="secret"), "no model is named"),
        (lambda: local_network("unused", NETWORK, sinks=2), "its own"),
        (lambda: local_network("unused", attacks={"r9": "pollute"}), "no node is named 'r9'"),
    ],
)
async def test_a_wrong_argument_is_named(make, words):
    with pytest.raises(ConfigError, match=words):
        async with make():
            pass
