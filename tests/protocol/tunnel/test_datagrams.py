"""UDP in a tunnel."""

from dataclasses import replace
from statistics import median

import pytest

from rrnc_net import limits
from tests.protocol.tunnel.rig import LINK, RATE, Switch, Tunnelled, mesh, noise


def send(net, client, seconds, bits_per_second, first=0):
    """Returns when each numbered datagram was written."""
    written = {}
    for number in range(first, first + int(seconds * bits_per_second / 8000)):
        written[data := number.to_bytes(4) * 250] = net.now
        client.connection.write(net.now, data)
        net.simulation.poll("source")
        net.simulation.advance(8000 / bits_per_second)
    return written


def delays(server, written):
    arrivals = zip(server.datagrams, server.times, strict=True)
    return [at - written[data] for data, at in arrivals if data in written]


@pytest.mark.parametrize("size", [0, 1, 1200, 1472, 65507])
def test_a_datagram_keeps_its_bounds_both_ways(size):
    net = Tunnelled(mesh([1], generation_size=64))
    client = net.open(udp=True)
    for seed in range(3):
        client.connection.write(net.now, noise(size, seed))
    net.poll()
    net.until(lambda: len(client.datagrams) == 3)
    assert sorted(client.datagrams) == sorted(noise(size, seed) for seed in range(3))


def test_one_that_fits_no_generation_is_dropped_and_counted():
    net = Tunnelled(mesh([1], generation_size=4))
    client = net.open(udp=True)
    for size in 6000, 5000:
        client.connection.write(net.now, bytes(size))
    net.poll()
    net.until(lambda: client.datagrams)
    assert client.datagrams == [bytes(5000)]
    assert net.ends["source", "sink"].stats.dropped_datagrams == 1


def test_all_arrive_once_while_one_path_dies_and_another_pollutes():
    net = Tunnelled(mesh([3]), replace(LINK, loss=0.05), bad={"r2": Switch})
    client = net.open("other", udp=True)
    written = send(net, client, 2, RATE // 2)
    net.simulation.kill("r1")
    net.attacks["r2"].on = True
    written |= send(net, client, 5, RATE // 2, first=len(written))
    net.simulation.advance(2)
    assert sorted(net.served[0].datagrams) == sorted(written)
    assert net.simulation.machines["sink"].stats.links["r2"].polluted_packets


def test_a_steady_stream_costs_little_more_than_its_bytes():
    net = Tunnelled(mesh([1], rate=10 * RATE, generation_size=64), replace(LINK, delay=0.02))
    client = net.open("other", udp=True)
    send(net, client, 1, 2 * RATE)
    before = net.simulation.traffic("source", "r1").carried_bytes
    written = send(net, client, 2, 2 * RATE, first=1000)
    assert net.simulation.traffic("source", "r1").carried_bytes - before < 1.3 * 1000 * len(written)
    assert median(delays(net.served[0], written)) < 0.07


@pytest.mark.parametrize("outage", [3, limits.DATAGRAM_SECONDS + 3])
def test_after_an_outage_only_those_within_the_deadline_arrive(outage):
    net = Tunnelled(mesh([1]))
    client = net.open("other", udp=True)
    written = send(net, client, 1, RATE // 20)
    net.simulation.set_link("source", "r1", loss=1.0)
    written |= send(net, client, outage, RATE // 20, first=len(written))
    net.simulation.set_link("source", "r1", loss=0.0)
    written |= send(net, client, 2, RATE // 20, first=len(written))
    later = send(net, client, 2, RATE // 20, first=len(written))
    net.simulation.advance(1)
    late = delays(net.served[0], written)
    assert max(late) < limits.DATAGRAM_SECONDS + 0.1
    assert (len(late) == len(written)) == (outage < limits.DATAGRAM_SECONDS)
    assert bool(net.ends["sink", "source"].stats.dropped_datagrams) == (len(late) < len(written))
    assert len(delays(net.served[0], later)) == len(later)


def test_overload_is_dropped_and_builds_no_lasting_queue():
    net = Tunnelled(mesh([1], rate=RATE // 2))
    client = net.open("other", udp=True)
    written = send(net, client, limits.DATAGRAM_SECONDS + 2, RATE)
    last = send(net, client, 3, RATE, first=len(written))
    later = delays(net.served[0], last)
    assert max(later) < 1 and len(later) > 0.25 * len(last)
    assert net.ends["source", "sink"].stats.dropped_datagrams
