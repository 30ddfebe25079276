"""Several sources, and several commands for one source."""

import json
import subprocess
from random import Random

import pytest

from rrnc_net.network.shapes import from_links, layered
from tests.support.processes import Cluster, until

TWO_BY_TWO = from_links([(a, b, None) for a, b in ("ar", "br", "rx", "ry")])


def summaries(sink):
    return {one["source"]: one for one in map(json.loads, sink.output.splitlines())}


def streaming(cluster, node, name):
    """A source in mid-transfer, until its input is closed."""
    source = cluster.source("-", "--name", name, "--to", "x", node=node, stdin=subprocess.PIPE)
    source.popen.stdin.write(node.encode() * 100_000)
    source.popen.stdin.flush()
    return source


def test_a_sink_takes_two_at_once_says_who_sent_what_and_never_mixes_one_name(tmp_path):
    with Cluster(tmp_path, TWO_BY_TWO, version=2) as cluster:
        cluster.relays()
        sink, other = cluster.sink("--once", node="x"), cluster.sink(node="y", out=tmp_path / "y")
        first, second = (streaming(cluster, node, "same") for node in "ab")
        sink.until(lambda: len(sink.lines("transfer begins")) == 2)
        first.popen.stdin.close()
        assert first.finish() == 0
        second.popen.stdin.close()
        assert "same" in second.failure() and sink.finish() == 1
        assert (cluster.out / "same").read_bytes() == b"a" * 100_000
        told = summaries(sink)
        assert [one["name"] for one in told["a"]["received"]] == ["same"]
        assert told["a"]["delivered"] and not told["b"]["delivered"] and not told["b"]["received"]
        assert list(first.summary["sinks"]) == ["x"] and not other.lines("transfer begins")


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
def test_two_folders_of_one_name_at_once_leave_each_file_whole(tmp_path, overwrite):
    contents = {node: Random(node).randbytes(300_000) for node in "ab"}
    for node, content in contents.items():
        (folder := tmp_path / node / "data").mkdir(parents=True)
        for number in range(30):
            (folder / f"same{number}").write_bytes(b"equal" * number)
            (folder / f"differs{number}").write_bytes(content)
            (folder / f"{node}{number}").write_bytes(content[:number])
    with Cluster(tmp_path, TWO_BY_TWO, version=2) as cluster:
        sink = cluster.sink(*overwrite, node="x").up()
        sources = [cluster.source(tmp_path / n / "data", "--to", "x", node=n).up() for n in "ab"]
        cluster.relays()
        statuses = sorted(source.finish() for source in sources)
        assert statuses == [0, 0] if overwrite else statuses[1] == 1
        assert sink.until(lambda: len(summaries(sink)) == 2)
    stored = {path.name: path.read_bytes() for path in (cluster.out / "data").iterdir()}
    assert len(stored) == 120
    for number in range(30):
        assert stored[f"differs{number}"] in contents.values()
        assert stored[f"same{number}"] == b"equal" * number
    for source in sources:
        assert all("differs" in one["name"] for one in source.summary["failed"])


def test_standard_output_takes_sources_one_after_another(tmp_path):
    with Cluster(tmp_path, TWO_BY_TWO, version=2) as cluster:
        cluster.relays()
        sink, first = cluster.sink(node="x", out="-"), streaming(cluster, "a", "one")
        sink.until(lambda: sink.output_bytes == 100_000)
        second = cluster.source("-", "--to", "x", node="b", stdin=subprocess.PIPE)
        second.popen.stdin.write(b"b" * 1000)
        second.popen.stdin.close()
        second.logged("waiting for a sink")
        first.popen.stdin.write(b"!")
        first.popen.stdin.close()
        assert first.finish() == second.finish() == 0
        assert sink.output == b"a" * 100_000 + b"!" + b"b" * 1000


@pytest.mark.parametrize("version", [1, 2])
def test_a_second_source_waits_its_turn_and_says_so(tmp_path, version):
    (path := tmp_path / "file").write_bytes(b"second")
    with Cluster(tmp_path, layered([]), version=version) as cluster:
        sink, first = cluster.sink(), cluster.source("-", stdin=subprocess.PIPE).up()
        second = cluster.source(path)
        second.logged("another rrnc source is sending")
        first.popen.stdin.close()
        assert first.finish() == second.finish() == 0, sink.text
    assert (cluster.out / "file").read_bytes() == b"second"


def test_a_watching_source_makes_way_and_comes_back(tmp_path):
    (outbox := tmp_path / "outbox").mkdir()
    (path := tmp_path / "file").write_bytes(b"second")
    with Cluster(tmp_path, layered([]), version=2) as cluster:
        cluster.sink()
        watcher = cluster.source("--watch", outbox).up()
        assert cluster.source(path).finish() == 0
        (outbox / "later").write_bytes(b"later")
        until((cluster.out / "later").exists, lambda: watcher.text)


def test_mistakes_with_to_are_named(tmp_path):
    network = from_links([("a", "x", None), ("b", "y", None)])
    with Cluster(tmp_path, network, version=2) as cluster:
        runs = {to: cluster.source(tmp_path, "--to", to, node="a") for to in ("y", "b")}
        assert [run.finish() for run in runs.values()] == [2, 2]
        assert "no path leads from a to y; it reaches x" in runs["y"].text
        assert "b is a source, not a sink" in runs["b"].text
