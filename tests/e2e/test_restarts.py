"""Daemons that start late, are killed, or are asked to stop."""

import os
import random
from contextlib import suppress
from signal import SIGINT, SIGKILL, SIGTERM

import pytest

from rrnc_net.protocol.generations import generation_bytes
from tests.daemon.files.helpers import make_tree, snapshot
from tests.e2e.helpers import (
    LONG,
    SHARED,
    SIDE,
    SLOW,
    arrived,
    assert_delivered,
    names_in,
    random_file,
    under_way,
)


def assert_only_the_rest_was_sent(cluster, summary, written):
    assert written <= summary["resumed_at"] < LONG
    rest = LONG - summary["resumed_at"]
    assert summary["generations"] <= rest // generation_bytes(cluster.network) + 2


@pytest.mark.parametrize(
    ("order", "model"),
    [
        ("source relay sink", SHARED),
        ("sink source relay", SIDE),
    ],
)
def test_any_start_order(deploy, order, model):
    cluster = deploy([1], model)
    path = random_file(cluster)
    arguments = {"source": [path], "relay": [], "sink": ["--once"]}
    nodes = {role: getattr(cluster, role)(*arguments[role]).up() for role in order.split()}
    assert_delivered(cluster, path, nodes["source"], nodes["sink"])
    assert os.listdir(cluster.out) == [path.name]


def test_the_only_relay_is_killed_and_restarted(deploy, model):
    cluster = deploy([1], model, rate=SLOW)
    path = random_file(cluster, LONG)
    relay, sink, source = cluster.relay(), cluster.sink("--once"), cluster.source(path)
    under_way(sink, cluster.out)
    relay.finish(SIGKILL)
    assert names_in(cluster.out) == []
    cluster.relay()
    assert_delivered(cluster, path, source, sink)
    assert len(sink.lines("transfer begins")) == 1


def test_a_killed_sink_resumes_from_its_disk(deploy, model):
    cluster = deploy([1], model, rate=SLOW)
    path = random_file(cluster, LONG)
    cluster.relay()
    sink, source = cluster.sink("--once"), cluster.source(path)
    written = under_way(sink, cluster.out)
    sink.finish(SIGKILL)
    assert names_in(cluster.out) == []
    sink = cluster.sink("--once")
    assert_delivered(cluster, path, source, sink)
    assert_only_the_rest_was_sent(cluster, sink.summary, written)


def test_a_killed_source_resumes_when_it_is_run_again(deploy, model):
    cluster = deploy([], model, rate=SLOW)
    first, path = random_file(cluster, 100, "a.txt"), random_file(cluster, LONG)
    sink, source = cluster.sink("--once"), cluster.source(first, path)
    written = under_way(sink, cluster.out)
    source.finish(SIGKILL)
    source = cluster.source(first, path)
    assert_delivered(cluster, path, source, sink)
    assert_only_the_rest_was_sent(cluster, source.summary, written)
    assert [file["name"] for file in sink.summary["received"]] == [first.name, path.name]


def test_a_changed_file_never_resumes_into_a_mixture(deploy):
    cluster = deploy([], SHARED, rate=SLOW)
    path = random_file(cluster, LONG)
    sink, source = cluster.sink("--once"), cluster.source(path)
    under_way(sink, cluster.out)
    source.finish(SIGKILL)
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"a change in the part that has been sent")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    source = cluster.source(path)
    assert_delivered(cluster, path, source, sink)
    assert source.summary["resumed_at"] == 0


@pytest.mark.parametrize(("signal", "model"), [(SIGINT, SHARED), (SIGTERM, SIDE)])
def test_a_stopped_source_tells_the_sink_and_can_resume(deploy, signal, model):
    cluster = deploy([1], model, rate=SLOW)
    path = random_file(cluster, LONG)
    relay, sink, source = cluster.relay(), cluster.sink(), cluster.source(path)
    written = under_way(sink, cluster.out)
    assert source.finish(signal) == 1
    assert source.summary["sinks"]["sink"] == {"delivered": False, "failure": "it was interrupted"}
    assert sink.logged("not delivered")["reason"] == "the source gave up: it was interrupted"
    assert names_in(cluster.out) == []

    source = cluster.source(path)
    assert source.finish() == 0
    assert arrived(path, cluster.out)
    assert_only_the_rest_was_sent(cluster, source.summary, written)
    assert sink.finish(signal) == relay.finish(signal) == 0


def test_a_stopped_sink_fails_only_with_once_and_the_source_waits_for_the_next(deploy):
    cluster = deploy([], SIDE, rate=SLOW)
    path = random_file(cluster, LONG + 1_000_000)
    source, written = cluster.source(path), 0
    for arguments, signal, status in (["--once"], SIGINT, 1), ([], SIGTERM, 0):
        sink = cluster.sink(*arguments)
        written = under_way(sink, cluster.out, written + 400_000)
        assert sink.finish(signal) == status
        assert sink.summary["failure"] == "it was interrupted"
        assert names_in(cluster.out) == []
    sink = cluster.sink("--once")
    assert_delivered(cluster, path, source, sink)
    assert sink.summary["resumed_at"] >= written


@pytest.mark.slow
def test_a_dead_sink_fails_alone(deploy, model):
    cluster = deploy([1], model, rate=SLOW, sinks=3)
    path, own_key = random_file(cluster, LONG), cluster.new_key()
    outs = {name: cluster.folder / name for name in cluster.network.sinks}
    relay = cluster.relay()
    killed = cluster.sink("--once", node="sink1", out=outs["sink1"])
    healthy = cluster.sink("--once", node="sink2", out=outs["sink2"], key=own_key)
    for node in relay, killed, healthy:  # and sink3 never starts
        node.up()
    source = cluster.source("--key", f"sink2={own_key}", "--timeout", "6", path)
    under_way(killed, outs["sink1"])
    killed.finish(SIGKILL)
    assert healthy.finish() == 0
    assert arrived(path, outs["sink2"])
    assert source.finish() == 1
    assert sorted(line["sink"] for line in source.lines("not delivered")) == ["sink1", "sink3"]
    verdicts = {name: sink["delivered"] for name, sink in source.summary["sinks"].items()}
    assert verdicts == {"sink1": False, "sink2": True, "sink3": False}


@pytest.mark.slow
def test_either_end_is_killed_at_random_and_one_more_run_makes_the_trees_equal(deploy, model):
    cluster, rng = deploy([], model, rate=SLOW), random.Random(str(model))
    sizes = {f"{number % 7}/{number}": rng.choice([0, 500, 20_000]) for number in range(300)}
    files = {name: rng.randbytes(size) for name, size in (sizes | {"3/big": LONG}).items()}
    tree = make_tree(cluster.folder / "in/t", files)

    def stored():
        with suppress(FileNotFoundError):
            return sum(path.stat().st_size for path in cluster.out.rglob("*") if path.is_file())

    start = {"sink": cluster.sink, "source": lambda: cluster.source("-a", tree)}
    nodes = {role: start[role]() for role in start}
    points = sorted(rng.sample(range(3_500_000), 4))
    for point, role in zip(points, rng.sample([*start] * 2, 4), strict=True):
        nodes["source"].until(lambda point=point: (stored() or 0) >= point)
        assert nodes[role].finish(SIGKILL) == -SIGKILL
        nodes[role] = start[role]()
    assert nodes["source"].finish() == 0
    assert snapshot(cluster.out) == snapshot(tree.parent)
    assert nodes["source"].summary["resumed_at"] > points[-1] / 2
