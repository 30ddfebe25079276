"""Processes that are stopped for longer than a timeout, as by SIGSTOP or a laptop's lid."""

import time
from signal import SIGCONT, SIGSTOP, SIGUSR1

from tests.e2e.helpers import LONG, SIDE, SLOW, arrived, assert_delivered, random_file, under_way

# SIGUSR1 moves the clocks on, so that a long stop takes no time.
LEAP = """
import signal, time
leap, real = [0], time.monotonic
time.monotonic = lambda: real() + leap[0]
signal.signal(signal.SIGUSR1, lambda *_: leap.__setitem__(0, 1000))
"""


def test_neither_end_counts_the_time_in_which_it_did_not_run(deploy, model):
    cluster = deploy([1], model, rate=2 * SLOW)
    path, relay = random_file(cluster, LONG), cluster.relay(prelude=LEAP)
    sink, source = cluster.sink("--once", prelude=LEAP), cluster.source(path, prelude=LEAP)
    under_way(sink, cluster.out)
    for node in source, relay, sink:
        node.popen.send_signal(SIGSTOP)
    time.sleep(0.1)
    for node in source, relay, sink:
        node.popen.send_signal(SIGUSR1)
        node.popen.send_signal(SIGCONT)
        time.sleep(0.1)  # it wakes to silence
    assert_delivered(cluster, path, source, sink)
    assert source.summary["seconds"] > 1000 and sink.summary["seconds"] > 1000


def test_a_source_resumes_although_its_sink_gave_up_while_it_was_stopped(deploy, model):
    cluster = deploy([1], model, rate=2 * SLOW)
    path = random_file(cluster, LONG)
    cluster.relay().up()
    sink, source = cluster.sink("--timeout", "2").up(), cluster.source(path)
    under_way(sink, cluster.out)
    source.popen.send_signal(SIGSTOP)
    assert "the source has gone silent" in sink.logged("not delivered")["reason"]
    source.popen.send_signal(SIGCONT)
    assert source.finish() == 0, source.text
    assert arrived(path, cluster.out) and sink.logged("delivered")["resumed_at"] > 0


def test_a_stop_does_not_use_up_a_sinks_wait_for_its_one_transfer(deploy):
    cluster = deploy([], SIDE)
    sink = cluster.sink("--once", "--timeout", "2").up()
    sink.popen.send_signal(SIGSTOP)
    path = random_file(cluster)
    source = cluster.source(path)
    source.logged("waiting for a sink")  # after 3 s
    source.popen.send_signal(SIGSTOP)
    sink.popen.send_signal(SIGCONT)
    time.sleep(0.1)
    source.popen.send_signal(SIGCONT)
    assert_delivered(cluster, path, source, sink)
