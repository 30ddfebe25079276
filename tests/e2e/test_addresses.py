"""Names, address families, and senders that should not be heard."""

import socket
from signal import SIGKILL

import pytest

from rrnc_net.network.model import Address
from tests.e2e.helpers import (
    LONG,
    SHARED,
    SIDE,
    SLOW,
    Resolver,
    assert_delivered,
    junk,
    names_in,
    random_file,
    skip_without,
    under_way,
)

STOCK_BUFFERS = """
import socket
def clamp(sock, level, option, value, real=socket.socket.setsockopt):
    if level == socket.SOL_SOCKET and option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        value = min(value, 208 * 1024)
    real(sock, level, option, value)
socket.socket.setsockopt = clamp
"""


def udp_socket(cluster, address):
    sock = cluster.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    sock.bind((address.host, address.port))
    return sock


@pytest.mark.parametrize("version", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_relays_name_resolves_late_and_then_moves(deploy, version):
    skip_without("127.0.0.2")
    cluster = deploy([1], SHARED, rate=SLOW, version=version)
    port, dns = cluster.network.nodes["r1"].address.port, Resolver(cluster.folder)
    cluster.network = cluster.network.with_addresses({"r1": Address("r1.test", port)})
    path = random_file(cluster, LONG)
    sink = cluster.sink("--once", prelude=dns.prelude)
    source = cluster.source(path, prelude=dns.prelude)
    for end in source, sink:
        assert end.logged("name does not resolve")["name"] == "r1.test"

    dns.publish({"r1.test": ["127.0.0.1"]})
    relay = cluster.relay(prelude=dns.prelude)
    under_way(sink, cluster.out)
    relay.finish(SIGKILL)
    assert names_in(cluster.out) == []
    dns.publish({"r1.test": ["127.0.0.2"]})
    cluster.relay(prelude=dns.prelude)
    assert_delivered(cluster, path, source, sink)


@pytest.mark.parametrize("version", [1, 2])
def test_ipv6(deploy, version):
    skip_without("::1")
    cluster = deploy([1], SIDE, loopback="::1", version=version)
    if version > 1:  # it must then choose IPv6 by itself
        cluster.network = cluster.network.with_addresses({"source": None})
    path = random_file(cluster)
    cluster.relay("--bind", "::1")
    assert_delivered(cluster, path, cluster.source(path), cluster.sink("--once"))


def test_socket_buffers_of_a_stock_host(deploy):
    cluster = deploy([1], SHARED)
    path = random_file(cluster, 10_000_000)
    relay, sink = (
        cluster.relay(prelude=STOCK_BUFFERS),
        cluster.sink("--once", prelude=STOCK_BUFFERS),
    )
    source = cluster.source(path, prelude=STOCK_BUFFERS)
    assert_delivered(cluster, path, source, sink)
    for node in source, relay, sink:
        (warning,) = node.lines("socket buffers are capped")
        assert warning["granted_bytes"] == 208 * 1024


def test_strangers_get_no_reply(deploy):
    cluster = deploy([1], SIDE, rate=SLOW)
    path, nodes = random_file(cluster, LONG), cluster.network.nodes
    relay, sink, source = cluster.relay(), cluster.sink("--once"), cluster.source(path)
    under_way(sink, cluster.out, 100_000)
    stranger = udp_socket(cluster, cluster.free_address())
    for address in *(node.address for node in nodes.values()), nodes["sink"].side:
        for datagram in junk():
            stranger.sendto(datagram, (address.host, address.port))
    assert_delivered(cluster, path, source, sink)
    for node in source, relay, sink:
        assert len(node.lines("ignoring a sender that is no neighbour")) == 1
    assert sink.summary["drops"]["stranger"] and sink.summary["drops"]["wrong-key"]
    with pytest.raises(BlockingIOError):
        stranger.recv(1, socket.MSG_DONTWAIT)


def test_junk_from_a_neighbour_leaves_the_log_quiet_and_the_file_exact(deploy):
    cluster = deploy([2], SHARED, rate=SLOW)
    path, nodes = random_file(cluster, 1_500_000), cluster.network.nodes
    neighbour = udp_socket(cluster, nodes["r2"].address)
    cluster.relay()
    sink, source = cluster.sink("--once"), cluster.source(path)
    under_way(sink, cluster.out, 100_000)
    for _ in range(500):
        for datagram in junk():
            for address in nodes["source"].address, nodes["sink"].address:
                neighbour.sendto(datagram, (address.host, address.port))
    assert_delivered(cluster, path, source, sink)
    for end in source, sink:
        assert end.summary["links"]["r2"]["drops"]["malformed"] > 100
        assert len(end.lines()) - len(end.lines(("sending", "receiving"))) <= 10
