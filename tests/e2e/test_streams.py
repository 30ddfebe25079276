"""Standard input to standard output."""

import os
import select
import time
from signal import SIGKILL, SIGTERM
from subprocess import PIPE

from blake3 import blake3

from rrnc_net import limits
from tests.e2e.helpers import SHARED, SIDE, names_in, random_file
from tests.support.processes import DEADLINE_SECONDS


def start(cluster, *arguments):
    """Both ends of a stream, once its first word has crossed."""
    sink = cluster.sink(*arguments, out="-", stdout=PIPE, bufsize=0).up()
    source = cluster.source("-", stdin=PIPE, bufsize=0)
    echo(source, sink, b"first")
    return source, sink


def read(sink, limit=limits.MIB):
    assert select.select([sink.popen.stdout], [], [], DEADLINE_SECONDS)[0], sink.text
    return sink.popen.stdout.read(limit)


def echo(source, sink, word):
    source.popen.stdin.write(word)
    assert read(sink) == word


def test_a_trickle_arrives_word_by_word_and_a_pause_is_no_failure(deploy):
    cluster = deploy([1], SHARED)
    cluster.relay().up()
    sink = cluster.sink("--timeout", "4", out="-", stdout=PIPE, bufsize=0).up()
    source = cluster.source("-", "--timeout", "4", stdin=PIPE, bufsize=0)
    for word in b"one", b"\0", b"three\n":
        echo(source, sink, word)
    time.sleep(5)
    echo(source, sink, b"last")
    source.popen.stdin.close()
    assert source.finish() == sink.finish(SIGTERM) == 0
    assert read(sink) == b""


def test_a_slow_reader_holds_the_source_back(deploy):
    cluster = deploy([], SIDE)
    held = 3 * limits.WINDOW_BYTES  # the window, the sink's queue, and the buffers at both ends
    path = random_file(cluster, held + limits.WINDOW_BYTES)
    sink = cluster.sink("--timeout", "3", out="-", stdout=PIPE, bufsize=0).up()
    with path.open("rb", buffering=0) as stream:
        source = cluster.source("-", "--timeout", "3", stdin=stream)
        received, taken = bytearray(read(sink)), 0
        while taken < (taken := stream.tell()):  # the source shares this position
            time.sleep(3.5)
    assert taken < held
    while len(received) < path.stat().st_size and (chunk := read(sink)):
        received += chunk
    assert source.finish() == sink.finish(SIGTERM) == 0
    assert blake3(received).digest() == blake3(path.read_bytes()).digest()


def test_an_empty_stream_gets_its_name(deploy):
    cluster = deploy([], SHARED)
    sink, source = cluster.sink("--once"), cluster.source("-", "--name", "empty.tar")
    assert source.finish() == sink.finish() == 0
    assert os.listdir(cluster.out) == ["empty.tar"]
    assert (cluster.out / "empty.tar").read_bytes() == b""


def test_a_stream_whose_source_is_killed_fails(deploy):
    source, sink = start(deploy([], SHARED), "--timeout", "3")
    source.finish(SIGKILL)
    assert "the source has gone silent" in sink.failure()


def test_a_stream_whose_source_is_stopped_leaves_no_file(deploy):
    cluster = deploy([], SIDE)
    sink, source = cluster.sink("--once"), cluster.source("-", stdin=PIPE, bufsize=0)
    source.popen.stdin.write(b"half")
    sink.logged("receiving")
    assert source.finish(SIGTERM) == 1
    assert "interrupted" in sink.failure()
    assert names_in(cluster.out) == []


def test_a_sink_that_is_stopped_in_mid_stream_fails_and_so_does_the_source(deploy):
    cluster = deploy([], SIDE)
    source, sink = start(cluster)
    assert sink.finish(SIGTERM) == 1
    successor = cluster.sink(out="-")
    assert "a stream cannot be sent again" in source.failure()
    assert successor.output == b""


def test_a_reader_that_leaves_fails_both_ends(deploy):
    source, sink = start(deploy([], SHARED))
    sink.popen.stdout.close()
    source.popen.stdin.write(b"second")
    assert "closed the pipe" in sink.failure()
    assert "closed the pipe" in source.failure()


def closing(redirections):
    return ["sh", "-c", f'exec "$@" {redirections}', "sh"]


def test_closed_descriptors_do_no_harm_unless_they_are_the_stream(deploy):
    cluster = deploy([], SIDE)
    path = random_file(cluster)
    source = cluster.source("-", prefix=closing("<&-"))
    assert source.finish() == 2
    assert "standard input (-) is closed" in source.text
    sink = cluster.sink("--once", out="-", prefix=closing("<&- 2>&-"))
    assert cluster.source(path, prefix=closing("<&- >&-")).finish() == sink.finish() == 0
    assert sink.output == path.read_bytes()
