"""The API with networks of version 2."""

import sys
from collections import Counter

import pytest

from rrnc_net import ConfigError, Relay, Sink, Source, UndeliveredError, load_identity
from rrnc_net.daemon.keyfile import ensure_identity, write_key
from rrnc_net.lab.loopback import on_loopback
from rrnc_net.network import shapes
from rrnc_net.network.model import Model
from rrnc_net.protocol.link.bwlimit import SendLimit
from rrnc_net.testing import local_network
from tests.api.helpers import DEADLINE_SECONDS, next_delivery, noise, until, with_identities

pytestmark = pytest.mark.usefixtures("no_loop_errors")

KEY, OTHER_KEY = b"k" * 32, b"o" * 32


async def check_transfer(source, sink, size=20_000):
    await source.send_bytes(noise(size), "file")
    assert (await next_delivery(sink)).path.read_bytes() == noise(size)


def direct():
    return with_identities(on_loopback(shapes.layered([])))


async def test_load_identity(tmp_path):
    made = ensure_identity(tmp_path / "a.id")
    assert load_identity(tmp_path / "a.id").public_key == made.public_key
    write_key(tmp_path / "a.key")
    for name, cause in ("a.key", "is a key, not an identity"), ("missing", "missing"):
        with pytest.raises(ConfigError, match=cause):
            load_identity(tmp_path / name)


async def test_local_network_offers_version_2(tmp_path, model):
    async with local_network(tmp_path, [2], version=2, model=model) as net:
        assert net.source._network.version == 2
        await check_transfer(net.source, net.sink)


async def test_a_loaded_network_keeps_its_version_and_its_nodes_behind_nat(tmp_path):
    shape = shapes.layered([1], model=Model.SHARED_SECRET)
    network, _ = with_identities(shape, behind_nat=["source", "sink"])
    async with local_network(tmp_path, network) as net:
        assert net.source._network.nodes["sink"].address is None
        await check_transfer(net.source, net.sink)
    for version in 1, 3:
        with pytest.raises(ConfigError, match="the version is 1 or 2"):
            await local_network(tmp_path, network, version=version).__aenter__()


@pytest.mark.parametrize("key", [None, KEY], ids=["without", "with"])
async def test_a_key_is_optional(tmp_path, key):
    network, own = direct()
    async with (
        Sink(network, "sink", key, tmp_path, identity=own["sink"]) as sink,
        Source(network, key, identity=own["source"], timeout=DEADLINE_SECONDS) as source,
    ):
        await check_transfer(source, sink)


@pytest.mark.parametrize("keys", [(KEY, OTHER_KEY), (KEY, None), (None, KEY)], ids=range(3))
async def test_the_ends_must_agree_on_the_key(tmp_path, keys):
    network, own = direct()
    async with (
        Sink(network, "sink", keys[0], tmp_path, identity=own["sink"]) as sink,
        Source(network, keys[1], identity=own["source"], timeout=0.1) as source,
    ):
        await until(lambda: sink._daemon.stats.links["source"].address)
        for _ in range(10 * DEADLINE_SECONDS):  # until an offer has really reached the sink
            with pytest.raises(UndeliveredError):
                await source.send_bytes(b"secret", "file")
            if sink._daemon.stats.drops["wrong-key"]:
                break
        assert sink._daemon.stats.drops["wrong-key"]
    assert not (tmp_path / "file").exists()


@pytest.mark.parametrize("version", [1, 2])
async def test_bwlimit_paces_what_each_host_sends(tmp_path, monkeypatch, version):
    charged, on_sent = Counter(), SendLimit.on_sent

    def count(limit, size):
        charged[8 * limit.rate] += size
        on_sent(limit, size)

    monkeypatch.setattr(SendLimit, "on_sent", count)
    network = on_loopback(shapes.layered([1]))
    network, own = with_identities(network) if version == 2 else (network, {})
    async with (
        Relay(network, "r1", identity=own.get("r1"), bwlimit="20mbit"),
        Sink(network, "sink", KEY, tmp_path, identity=own.get("sink"), bwlimit="30mbit") as sink,
        Source(network, KEY, identity=own.get("source"), bwlimit="10 Mbit/s") as source,
    ):
        await check_transfer(source, sink, 50_000)
    assert min(charged[10e6], charged[20e6]) > 50_000


async def test_wrong_arguments_are_named():
    old = shapes.layered([2])
    network, own = with_identities(old)
    for make, cause in [
        (lambda: Relay(network, "r1"), "r1 needs its identity"),
        (lambda: Source(network, KEY), "source needs its identity"),
        (lambda: Relay(network, "r1", identity=own["r2"]), "identity of r2, not of r1"),
        (lambda: Relay(network, "r1", identity="r1.id"), "load_identity"),
        (lambda: Relay(old, "r1", identity=own["r1"]), "version 1"),
        (lambda: Source(old), "load_key"),
        (lambda: Source(network, own["source"]), "identity="),
        (lambda: Sink(network, "sink", own["sink"], "inbox"), "identity="),
        (lambda: Sink(network, "sink", identity=own["sink"]), "needs a folder"),
        (lambda: Sink(network, "sink", "inbox", identity=own["sink"]), 'folder="inbox"'),
        (lambda: Relay(old, "r1", bwlimit=10**6), "a number and a unit"),
        (lambda: Relay(old, "r1", via="sink=lo"), "maps neighbours"),
    ]:
        with pytest.raises(ConfigError, match=cause):
            make()


@pytest.mark.parametrize("behind_nat", [["source"], []], ids=["dials", "listens"])
async def test_the_same_node_cannot_start_twice(behind_nat):
    if behind_nat and sys.platform != "linux":
        pytest.skip("needs abstract sockets")
    network, own = with_identities(on_loopback(shapes.layered([])), behind_nat)
    first, second, third = (Source(network, identity=own["source"]) for _ in range(3))
    async with first:
        with pytest.raises(ConfigError, match=r"already (running|in use)"):
            await second.__aenter__()
    async with third:
        assert third.counts().generations == 0
