"""The end of a transfer is lost. A sink confirms only after the rename, which marks the moment."""

import time
from signal import SIGTERM

import pytest

from rrnc_net.protocol.wire import Kind
from tests.e2e.helpers import SIDE, SLOW, assert_delivered, random_file
from tests.e2e.proxy import Proxy

SIZE = 300_000


class Outage:
    """Lasts for a second and a half from its first use."""

    def __init__(self):
        self._began = None

    def lasts(self):
        self._began = self._began or time.monotonic()
        return time.monotonic() - self._began < 1.5


def start(cluster, path, loses):
    proxy = Proxy(cluster, loses)
    sink = cluster.sink("--once", network=proxy.views["sink"]).up()
    return proxy, cluster.source(path, network=proxy.views["source"]), sink


@pytest.fixture
def cluster(deploy, model):
    return deploy([], model, rate=SLOW)


def test_the_last_packets_are_lost(cluster):
    path, outage, passed = random_file(cluster, SIZE), Outage(), 0

    def loses(towards, datagram):
        nonlocal passed
        if towards == "sink" and datagram[2] == Kind.LONG:
            passed += len(datagram)
        return towards == "sink" and passed > SIZE and outage.lasts()  # headers count too

    proxy, source, sink = start(cluster, path, loses)
    assert_delivered(cluster, path, source, sink)
    assert proxy.lost


def test_the_confirmation_is_lost(cluster):
    path, outage = random_file(cluster, SIZE), Outage()
    final = cluster.out / path.name
    proxy, source, sink = start(
        cluster, path, lambda towards, _: towards == "source" and final.exists() and outage.lasts()
    )
    assert_delivered(cluster, path, source, sink)
    assert proxy.lost


def test_the_sink_never_learns_that_its_confirmation_arrived(cluster):
    path = random_file(cluster, SIZE)
    final = cluster.out / path.name
    proxy, source, sink = start(cluster, path, lambda to, _: to == "sink" and final.exists())
    assert_delivered(cluster, path, source, sink)
    assert proxy.lost


def test_a_sink_that_is_stopped_after_it_has_confirmed_has_succeeded(deploy):
    cluster = deploy([], SIDE, rate=SLOW)
    path = random_file(cluster, SIZE)
    final = cluster.out / path.name
    _, source, sink = start(cluster, path, lambda to, _: to == "sink" and final.exists())
    source.logged("delivered")
    sink.popen.send_signal(SIGTERM)
    assert_delivered(cluster, path, source, sink)
