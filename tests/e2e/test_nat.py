"""Ends behind real masquerading, which nobody can dial."""

import socket
import time

import pytest

from tests.e2e.helpers import (
    BOTH_HIDDEN,
    SHARED,
    SIDE,
    arrived,
    assert_delivered,
    random_file,
)
from tests.support.internet import CORE, MAPPING_SECONDS
from tests.support.processes import DEADLINE_SECONDS, PORT

pytestmark = pytest.mark.slow


class Bystander:
    """Another program behind the sink's NAT. It does nothing to keep its mapping."""

    def __init__(self, cluster):
        self._inner, self._outer = (self._socket(cluster, host) for host in ("sink", CORE))
        self._outer.bind((cluster.hosts.address(CORE), PORT))
        self._mapping = self._dial_out()

    def is_reachable(self):
        self._outer.sendto(b"old", self._mapping)
        self._outer.sendto(b"new", self._dial_out())
        heard = list(iter(lambda: self._inner.recv(16), b"new"))
        return heard == [b"old"]

    def _dial_out(self):
        self._inner.sendto(b"hello", self._outer.getsockname())
        return self._outer.recvfrom(16)[1]

    def _socket(self, cluster, host):
        with cluster.hosts.inside(host):
            sock = cluster.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.settimeout(DEADLINE_SECONDS)
        return sock


def test_both_ends_behind_nat_keep_their_mappings_through_an_idle_spell(online):
    cluster = online([2], SHARED, BOTH_HIDDEN)
    hosts, nodes, outbox = cluster.hosts, cluster.network.nodes, cluster.folder / "outbox"
    outbox.mkdir()
    for relay in cluster.relays().values():
        relay.up()
    cluster.sink("--bind", f"0.0.0.0:{PORT}").up()
    source = cluster.source("--watch", outbox).up()

    def deliver(name):
        before = len(source.lines("delivered"))
        path = random_file(cluster, name=name).rename(outbox / name)
        source.until(lambda: len(source.lines("delivered")) > before)
        assert arrived(path, cluster.out)

    def mappings():
        return [cluster.seen_at(relay, end) for relay in ("r1", "r2") for end in ("source", "sink")]

    def sent():
        return {node: hosts.udp_counts(node)["OutDatagrams"] for node in nodes}

    deliver("first")
    before = source.until(lambda: all(found := mappings()) and found)
    assert [at.host for at in before] == [hosts.address("home"), hosts.address("office")] * 2
    assert {at.port for at in before[1::2]} != {PORT}
    bystander = Bystander(cluster)
    assert bystander.is_reachable()

    time.sleep(2)  # for the transfer's last words
    began, sent_before = time.monotonic(), sent()
    time.sleep(MAPPING_SECONDS)
    for node, count in sent().items():
        assert 0 < count - sent_before[node] < time.monotonic() - began, node
    assert not bystander.is_reachable()

    deliver("second")
    assert mappings() == before


def test_a_sink_behind_nat_dials_the_sources_side(online):
    cluster = online([1], SIDE, {"office": "sink"})
    hosts, path = cluster.hosts, random_file(cluster)
    assert [name for name, node in cluster.network.nodes.items() if node.side] == ["source"]
    dialled = hosts.counter("source", f"ip saddr {hosts.address('office')} udp dport {PORT + 1}")
    cluster.relay()
    sink = cluster.sink("--once").up()
    source = cluster.source(path)
    assert_delivered(cluster, path, source, sink)
    assert dialled() and sink.summary["side_bytes"]
