"""Connections in a tunnel: their bytes, their endings, and their caps."""

from dataclasses import replace
from statistics import median

import pytest

from rrnc_net import limits
from rrnc_net.protocol.tunnel.end import IDLE
from tests.protocol.tunnel.rig import LINK, RATE, Tunnelled, mesh, noise


def tables(net):
    return [end._session.mux for end in net.ends.values()]


def assert_nothing_is_left(net):
    net.until(lambda: not any(end.stats.open_connections for end in net.ends.values()))
    for mux in tables(net):
        assert not mux.connections and mux.commons.pool == limits.TUNNEL_POOL_BYTES
        assert not mux.commons.unread_bytes


@pytest.mark.parametrize("size", [0, 1, 1300, 5000, 300_000])
@pytest.mark.parametrize("mtu", [576, 1500])
def test_bytes_cross_a_bad_network_both_ways_and_each_side_ends_by_itself(size, mtu):
    link = replace(LINK, loss=0.1, duplication=0.05, reordering=0.05)
    net = Tunnelled(mesh([2], mtu=mtu), link)
    client = net.open(data=noise(size), finish=True)
    net.until(lambda: client.at_eof)
    assert client.received == noise(size) and client.failure is None
    assert_nothing_is_left(net)


def test_after_a_half_close_the_other_direction_goes_on():
    net = Tunnelled(mesh([1]))
    client = net.open("other", data=b"request", finish=True)
    net.until(lambda: net.served and net.served[0].at_eof)
    net.simulation.advance(40)  # longer than the timeout
    server = net.served[0]
    server.unwritten, server.finishes = memoryview(noise(50_000)), True
    net.run(server)
    net.until(lambda: client.at_eof)
    assert (server.received, client.received) == (b"request", noise(50_000))


def test_a_reset_follows_the_last_words_and_is_no_end_of_file():
    net = Tunnelled(mesh([1]), replace(LINK, loss=0.1))

    def say_and_reset(server):
        server.connection.write(noise(20_000))
        server.connection.reset("go\naway")

    net.on_served = say_and_reset
    client = net.open("other")
    net.until(lambda: client.failure)
    assert (client.received, client.failure, client.at_eof) == (noise(20_000), "go?away", False)
    assert_nothing_is_left(net)


def test_bytes_for_a_program_that_has_closed_draw_a_reset():
    net = Tunnelled(mesh([1]))
    net.on_served = lambda server: server.connection.close()
    client = net.open("other")
    net.until(lambda: client.at_eof)
    client.connection.write(b"too late")
    net.poll()
    net.until(lambda: client.failure)
    assert_nothing_is_left(net)


def test_a_stalled_reader_holds_back_its_writer_and_nobody_else():
    net = Tunnelled(mesh([1], rate=10 * RATE))
    net.on_served = lambda server: setattr(server, "stalled", not server.echoes)
    stuck = [net.open("other", data=noise(1_000_000), finish=True) for _ in range(3)]
    other = net.open(data=noise(500_000), finish=True)
    net.until(lambda: other.at_eof, within=3)
    assert other.received == noise(500_000)
    for client in stuck:
        assert 1_000_000 - len(client.unwritten) == limits.FIRST_WINDOW_BYTES
    for server in (stalled := [one for one in net.served if one.stalled]):
        server.stalled = False
        net.run(server)
    net.until(lambda: all(server.at_eof for server in stalled))
    assert [server.received for server in stalled] == [noise(1_000_000)] * 3


def test_the_window_grows_to_fill_a_long_path():
    net = Tunnelled(mesh([1], rate=10 * RATE, generation_size=64), replace(LINK, delay=0.05))
    net.open("other", data=bytes(20_000_000))
    net.simulation.advance(3)
    before = len(net.served[0].received)
    net.simulation.advance(2)
    assert 8 * (len(net.served[0].received) - before) / 2 > 0.8 * 10 * RATE


def test_an_idle_connection_gives_its_window_back_and_still_works():
    net = Tunnelled(mesh([1], rate=10 * RATE), replace(LINK, delay=0.03))
    client, other = net.open(data=noise(1_000_000)), net.open()
    net.until(lambda: len(client.received) == 1_000_000)
    assert all(mux.commons.pool < limits.TUNNEL_POOL_BYTES for mux in tables(net))
    for _ in range(3):
        net.simulation.advance(5)
        net.round_trip(other)
    assert all(mux.commons.pool == limits.TUNNEL_POOL_BYTES for mux in tables(net))
    client.unwritten = memoryview(noise(1_000_000))
    net.run(client)
    net.until(lambda: len(client.received) == 2_000_000)
    assert client.received == noise(1_000_000) * 2


def test_connections_share_the_tunnel_equally():
    net = Tunnelled(mesh([1], rate=4 * RATE))
    for _ in range(4):
        net.open("other", data=bytes(2_000_000))
    net.simulation.advance(3)
    sizes = [len(server.received) for server in net.served]
    assert len(sizes) == 4 and min(sizes) > 0.8 * max(sizes) > 300_000


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_keystroke_waits_for_nothing_and_costs_no_generation(loss):
    net = Tunnelled(mesh([1, 1, 1], rate=50 * RATE), replace(LINK, loss=loss, delay=0.001))
    client = net.open()
    trips = sorted([net.round_trip(client) for _ in range(260)][60:])
    assert median(trips) < 0.012 and trips[-3] < 0.04
    assert net.ends["source", "sink"].source.stats.generations < 10


def test_a_keystroke_overtakes_an_upload():
    net = Tunnelled(mesh([1, 1], rate=5 * RATE), replace(LINK, loss=0.05))
    client = net.open()
    net.open("other", data=bytes(10_000_000))
    net.simulation.advance(1.5)
    began, before = net.now, len(net.served[1].received)
    assert sorted(net.round_trip(client) for _ in range(50))[-3] < 0.1
    assert 8 * (len(net.served[1].received) - before) / (net.now - began) > 0.7 * 5 * RATE


def test_connections_are_capped_and_their_numbers_come_back(monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 16)
    net = Tunnelled(mesh([1]), replace(LINK, loss=0.05))
    end, lasting = net.ends["source", "sink"], [net.open() for _ in range(12)]
    for _ in range(10):
        net.until(lambda: end._session.mux._closed + 12 == sum(end._session.mux._opened))
        clients = [net.open(data=b"hello", finish=True) for _ in range(4)]
        assert end.open(net.now, "echo") is None
        net.until(lambda: end.stats.open_connections == 12)
        assert [client.received for client in clients] == [b"hello"] * 4
    assert not any(client.failure for client in lasting)


def test_an_idle_tunnel_falls_silent_and_wakes_for_the_next_client():
    net = Tunnelled(mesh([1]))
    net.open(finish=True)
    net.simulation.advance(75)
    assert [end.endings for end in net.ends.values()] == [[IDLE], [IDLE]]
    before = net.simulation.traffic("source", "r1").carried_bytes
    net.simulation.advance(30)
    assert net.simulation.traffic("source", "r1").carried_bytes == before
    assert net.round_trip(net.open()) < 0.5
