"""Set-ups that cannot work: each message points to the cause, and no partial file appears."""

import dataclasses
import os
from pathlib import Path
from signal import SIGTERM

import pytest

from tests.e2e.helpers import (
    SHARED,
    SIDE,
    SLOW,
    assert_delivered,
    names_in,
    random_file,
    require,
    under_way,
)


def test_a_wrong_key(deploy, model):
    cluster = deploy([], model)
    source = cluster.source(random_file(cluster), "--timeout", "600").up()
    sink = cluster.sink("--once", "--timeout", "3", key=cluster.new_key())
    assert "same key" in sink.failure()
    assert len(sink.lines("messages arrive that this key does not open")) == 1
    assert os.listdir(cluster.out) == []
    source.logged("waiting for a sink")


def test_nobody_at_the_other_end(deploy):
    cluster = deploy([1], SIDE)
    source = cluster.source(random_file(cluster), "--timeout", "0.5")
    assert "is it running, with the same key and network file?" in source.failure()
    assert "the source is not running" in cluster.sink("--once", "--timeout", "0.5").failure()


def test_the_sinks_network_file_differs(deploy, model):
    cluster = deploy([], model)
    sink = cluster.sink(network=dataclasses.replace(cluster.network, generation_size=32)).up()
    assert "network file differs" in cluster.source(random_file(cluster)).failure()
    assert sink.logged("a node's network file differs")["node"] == "source"
    assert os.listdir(cluster.out) == []


def test_a_relays_network_file_differs(deploy):
    cluster = deploy([1], SIDE)
    relay = cluster.relay(network=dataclasses.replace(cluster.network, mtu=1200)).up()
    cluster.sink().up()
    source = cluster.source(random_file(cluster), "--timeout", "3")
    assert "network file differs at r1" in source.failure()
    assert "is `mtu` the same" in relay.text


def test_a_port_in_use(deploy):
    cluster = deploy([1], SIDE)
    first, port = cluster.relay().up(), cluster.network.nodes["r1"].address.port
    second = cluster.relay()
    assert second.finish() == 2
    assert f"UDP port {port} is already in use" in second.text
    assert first.finish(SIGTERM) == 0


def test_a_full_disk(deploy):
    cluster = deploy([], SHARED)
    cluster.out.mkdir()
    mount = 'mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"'
    small_disk = ["unshare", "--mount", "sh", "-c", mount, cluster.out]
    require(*small_disk, "true")
    sink, path = cluster.sink(prefix=small_disk).up(), random_file(cluster, 2_000_000)
    out = Path(f"/proc/{sink.popen.pid}/root{cluster.out}")

    assert "the disk is full" in cluster.source(path).failure()  # known from its header
    with path.open("rb") as stream:
        assert "the disk is full" in cluster.source("-", stdin=stream).failure()
    assert "the disk is full" in sink.logged("not delivered")["reason"]
    assert names_in(out) == []
    assert cluster.source(random_file(cluster, 900_000, "fits")).finish() == 0
    assert names_in(out) == ["fits"]


@pytest.fixture
def unprivileged():
    if os.geteuid():
        return []
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    require(*prefix, "true")
    return prefix


def test_an_unwritable_folder(deploy, unprivileged):
    cluster = deploy([], SIDE)
    cluster.out.mkdir(0o555)
    sink = cluster.sink("--once", prefix=unprivileged)
    assert sink.finish() == 2
    assert f"{cluster.out} is not writable" in sink.text

    cluster.out.chmod(0o755)
    sink = cluster.sink("--once", prefix=unprivileged).up()
    cluster.out.chmod(0o555)
    source = cluster.source(random_file(cluster))
    assert "may write to the folder" in source.failure()
    assert "may write to the folder" in sink.failure()
    assert os.listdir(cluster.out) == []


def test_a_file_that_changes_while_it_is_sent_is_sent_again(deploy):
    cluster = deploy([], SHARED, rate=4 * SLOW)
    path = random_file(cluster, 50_000_000)  # more than the source reads ahead
    sink, source = cluster.sink("--once"), cluster.source(path)
    under_way(sink, cluster.out)
    path.write_bytes(b"new")
    assert_delivered(cluster, path, source, sink)
    assert os.listdir(cluster.out) == [path.name]
