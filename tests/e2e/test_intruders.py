"""Junk, replays and floods against nodes of version 2."""

import os
import socket
import time

import pytest

from rrnc_net.protocol import wire
from rrnc_net.protocol.secure.guard import parse_message
from rrnc_net.protocol.wire import Kind
from tests.e2e.helpers import (
    BOTH_HIDDEN,
    SHARED,
    SIDE,
    SLOW,
    assert_delivered,
    junk,
    random_file,
)
from tests.e2e.stream import Stream
from tests.support.internet import CORE
from tests.support.intruder import Flood, forgeries, impostor, last_packet, recorded, tap
from tests.support.processes import DEADLINE_SECONDS, PORT

pytestmark = pytest.mark.slow

HANDSHAKE = {Kind.KNOCK, Kind.COOKIE, Kind.INITIATION, Kind.RESPONSE}


def without_lost_knocks(datagrams):
    """To a node that was not up yet, the copy would be the first, and would get its cookie."""

    def stamp(datagram, kind):
        is_kind = datagram.payload[wire.KIND_COLUMN] == kind
        return parse_message(datagram.payload)[1] if is_kind else None

    answered = {None, *(stamp(one, Kind.COOKIE) for one in datagrams)}
    return [one for one in datagrams if stamp(one, Kind.KNOCK) in answered]


def test_a_strangers_junk_and_replays_draw_no_reply(online):
    cluster = online([1], SIDE, others=["stranger"], rate=SLOW)
    hosts, nodes = cluster.hosts, cluster.network.nodes
    replies = hosts.counter(CORE, f"ip daddr {hosts.address('stranger')}")
    with hosts.inside("stranger"):
        stranger = cluster.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    with tap(hosts, CORE) as wiretap:
        cluster.relay()
        stream = Stream(cluster)
        overheard = without_lost_knocks(recorded(wiretap))
    copies = {}  # a few of each kind, for each port
    for _, receiver, payload in overheard:
        copies.setdefault((receiver, payload[wire.KIND_COLUMN]), []).append(payload)
    assert {kind for _, kind in copies} >= {*HANDSHAKE, Kind.LONG, Kind.REPORT, Kind.SIDE}
    ports = {receiver for receiver, _ in copies}
    assert len(ports) >= 4
    before = {node: cluster.seen_at("r1", node) for node in ("source", "sink")}
    time.sleep(1)  # copies of the latest knock are answered for so long

    for (receiver, _), payloads in copies.items():
        for payload in payloads[:3]:
            stranger.sendto(payload, receiver)
    for port in ports:
        for datagram in junk(version=2):
            stranger.sendto(datagram, port)
    for node in nodes:
        for reason in "replayed", "unproven-address", "unknown-key", "malformed":
            stream.source.until(lambda n=node, r=reason: cluster.count(n, "drops_total", reason=r))
    stream.carries_on()
    assert {node: cluster.seen_at("r1", node) for node in before} == before
    assert replies() == 0
    stream.assert_exact()


def test_a_flood_at_the_listening_port_does_not_stop_handshakes(online):
    cluster = online([1], SHARED, BOTH_HIDDEN)
    hosts, path, relay = cluster.hosts, random_file(cluster), cluster.relay().up()

    def filtered():
        counts = hosts.udp_counts("r1")
        return counts["InErrors"] - counts["RcvbufErrors"]

    sock = impostor(hosts, CORE, (hosts.address(CORE), PORT), (hosts.address("r1"), PORT))
    with Flood(sock, [os.urandom(64) for _ in range(1000)], 50e6, DEADLINE_SECONDS) as flood:
        before = relay.until(filtered)
        assert_delivered(cluster, path, cluster.source(path), cluster.sink("--once"))
        assert flood.running and filtered() > before
    relay.until(lambda: cluster.count("r1", "drops_total", reason="stranger") > before)


def test_floods_from_a_neighbours_forged_address_are_counted_and_do_no_harm(online):
    cluster = online([1], SHARED, rate=SLOW)
    hosts = cluster.hosts
    cluster.relay()
    stream = Stream(cluster)

    def flood(victim, neighbour, reason, **kind):
        def dropped():
            return cluster.count(victim, "link_drops_total", neighbour=neighbour, reason=reason)

        with tap(hosts, CORE) as wiretap:
            stream.carries_on()
            *ends, genuine = last_packet(recorded(wiretap), hosts.address(victim))
        before, sock = dropped(), impostor(hosts, CORE, *ends)
        with Flood(sock, forgeries(genuine, **kind), 2 * SLOW, DEADLINE_SECONDS) as running:
            stream.carries_on()
            stream.source.until(lambda: dropped() > before + 500)
            assert running.running

    flood("r1", "source", "forged", right_index=True, mixed=False)
    flood("r1", "source", "unknown-key", right_index=False, mixed=True)
    flood("sink", "r1", "forged", right_index=True, mixed=True)
    flood("sink", "r1", "unknown-key", right_index=False, mixed=False)
    assert cluster.count("sink", "link_polluted_packets_total") == 0
    stream.assert_exact()
