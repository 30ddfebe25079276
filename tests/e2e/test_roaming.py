"""Nodes of version 2 that move, or are killed, in mid-transfer."""

from signal import SIGKILL

import pytest

from tests.e2e.helpers import (
    BOTH_HIDDEN,
    LONG,
    SHARED,
    SIDE,
    SLOW,
    assert_delivered,
    names_in,
    random_file,
    under_way,
)
from tests.e2e.stream import Stream

pytestmark = pytest.mark.slow


def test_ends_behind_nat_get_new_ports_and_new_addresses(online):
    cluster = online([1], SHARED, BOTH_HIDDEN, rate=SLOW)
    hosts = cluster.hosts
    cluster.relay()
    stream = Stream(cluster)
    for gateway, end in BOTH_HIDDEN.items():
        before = cluster.seen_at("r1", end)
        while cluster.seen_at("r1", end) == before:  # the NAT may draw the same port again
            hosts.remap(gateway)
            stream.carries_on()

        from_new_address = hosts.counter(gateway, f"ip saddr {hosts.renumber(end, gateway)}")
        stream.carries_on()
        assert from_new_address()
    stream.assert_exact()


@pytest.mark.parametrize("mover", ["source", "r1"])
def test_a_node_that_loses_its_listed_address_dials_out(online, mover):
    cluster = online([1], SIDE, rate=SLOW)
    cluster.relay()
    stream = Stream(cluster)
    for _ in range(2):
        address = cluster.hosts.renumber(mover)
        stream.carries_on()
        for neighbour in cluster.network.neighbours(mover):
            assert cluster.seen_at(neighbour, mover).host == address
    stream.assert_exact()


def test_a_sink_behind_nat_and_then_the_relay_are_killed_and_restarted(online):
    cluster = online([1], SHARED, BOTH_HIDDEN, rate=SLOW)
    path = random_file(cluster, LONG)
    with cluster.hosts.ration("sink", LONG // 3):
        relay, sink, source = cluster.relay(), cluster.sink("--once"), cluster.source(path)
        written = under_way(sink, cluster.out, 200_000)
        sink.finish(SIGKILL)
    with cluster.hosts.ration("sink", LONG // 2):
        sink = cluster.sink("--once").up()
        sink.until(lambda: cluster.count("sink", "generations_total"))
        relay.finish(SIGKILL)
    assert names_in(cluster.out) == []
    cluster.relay()  # it knows neither end's address, so they must notice
    assert_delivered(cluster, path, source, sink)
    assert written <= sink.summary["resumed_at"] < LONG
