"""Ordinary files and folders."""

import json
import os
import stat
from signal import SIGKILL, SIGTERM

import pytest
from blake3 import blake3

from tests.daemon.files.helpers import make_tree
from tests.e2e.helpers import LONG, SHARED, SIDE, SLOW, arrived, names_in, random_file, under_way

NAMES = [
    "with space",
    "-dash",
    "café",
    "cafe\u0301",
    "文件",
    "a\x1b[2Jb\nc",
    "latin-\udce9",
    "x" * 255,
]


def describe(folder):
    def facts(path):
        status = path.lstat()
        content = path.read_bytes() if path.is_file() else None
        return content, status.st_mtime_ns, bool(status.st_mode & stat.S_IXUSR)

    return {path.relative_to(folder): facts(path) for path in (folder, *folder.rglob("*"))}


def test_a_folder_arrives_as_it_is(deploy):
    cluster = deploy([1], SHARED)
    tree = cluster.folder / "tree"
    (tree / "deep" / "empty").mkdir(parents=True)
    contents = {name: os.urandom(100) for name in NAMES} | {"nothing": b""}
    contents |= {f"deep/{number}": os.urandom(number) for number in range(600)}
    for name, content in contents.items():
        (tree / name).write_bytes(content)
    (tree / "-dash").chmod(0o755)
    os.utime(tree / "café", ns=(0, 1_000_000_000_123_456_789))
    cluster.relay()
    sink = cluster.sink("--once", "--log-format", "console", "--log-level", "debug")
    source = cluster.source(f"{tree}/")

    assert source.finish() == sink.finish() == 0
    assert describe(cluster.out / "tree") == describe(tree)
    assert {file["name"]: file["blake3"] for file in sink.summary["received"]} == {
        f"tree/{name}": blake3(content).hexdigest() for name, content in contents.items()
    }
    for summary in source.summary, sink.summary:
        assert summary["files"] == len(contents)
        assert summary["bytes"] == sum(map(len, contents.values()))
    assert "x1b[2Jb" in sink.text
    assert sink.text.replace("\n", "").isprintable()


def test_links_and_special_files_are_never_skipped_silently(deploy):
    cluster = deploy([], SHARED)
    target, tree, named = random_file(cluster), cluster.folder / "tree", cluster.folder / "named"
    tree.mkdir()
    named.symlink_to(target)
    (tree / "link").symlink_to(target)
    os.mkfifo(tree / "pipe")
    sink, source = cluster.sink("--once"), cluster.source(tree, named)
    assert source.finish() == sink.finish() == 0
    skipped = [str(tree / "link"), str(tree / "pipe")]
    assert [line["path"] for line in source.lines("skipped")] == skipped
    assert [entry["path"] for entry in source.summary["skipped"]] == skipped
    last = source.lines()[-1]
    assert (last["left_out"], last["hint"]) == (2, "1 symbolic link was left out; -a keeps links")
    assert os.listdir(cluster.out / "tree") == []
    assert arrived(named, cluster.out) and not (cluster.out / "named").is_symlink()


def test_a_dry_run_and_then_one_with_a_file_that_fails(deploy):
    cluster = deploy([], SIDE, version=2)
    tree = make_tree(cluster.folder / "t", {"differs": b"1", "new": b"2", "same": b"3", "x.o": b""})
    (tree / "link").symlink_to("new")
    make_tree(cluster.out / "t", {"differs": b"theirs", "same": b"3"})
    for flags in ["-an"], ["--archive"]:
        assert sorted(os.listdir(cluster.out / "t")) == ["differs", "same"]
        sink, source = cluster.sink("--once"), cluster.source(tree, *flags, "--exclude", "*.o")
        assert "differs already exists" in source.failure() and sink.finish() == 1
        summary, is_dry = source.summary, flags == ["-an"]
        assert (summary["sent"], summary["already_there"]) == (["t/link", "t/new"], ["t/same"])
        assert summary["skipped"] == [{"path": str(tree / "x.o"), "reason": "excluded"}]
        assert [line["path"] for line in source.lines("failed")] == [str(tree / "differs")]
        assert len(source.lines("would send")) == 2 * is_dry
        for summary in source.summary, sink.summary:
            assert [failure["name"] for failure in summary["failed"]] == ["t/differs"]
            assert summary["dry_run"] == is_dry
    assert (cluster.out / "t/link").read_bytes() == b"2"


def test_a_sink_that_writes_to_its_output_gets_a_run_of_its_own(deploy):
    cluster = deploy([], SHARED, sinks=2)
    path = random_file(cluster)
    piped = cluster.sink("--once", node="sink1", out="-")
    stored, source = cluster.sink("--once", node="sink2"), cluster.source("-a", path)
    assert source.finish() == piped.finish() == stored.finish() == 0
    assert piped.output == path.read_bytes() and arrived(path, cluster.out)
    assert [line["sink"] for line in source.lines("-a cannot be honoured")] == ["sink1"]


@pytest.mark.slow
def test_a_sink_that_restarts_is_not_taken_for_the_outdated_one_beside_it(deploy):
    cluster = deploy([], SIDE, sinks=2, rate=SLOW)
    path = random_file(cluster, LONG + 1_000_000)
    path.chmod(0o600)
    piped, stored = cluster.sink(node="sink1", out="-").up(), cluster.sink(node="sink2")
    source = cluster.source(path)
    under_way(stored, cluster.out, 2_500_000)
    stored.finish(SIGKILL)
    cluster.sink(node="sink2")
    assert source.finish() == 0 and piped.output == path.read_bytes()
    assert [line["sink"] for line in source.lines("private files may")] == ["sink1"]
    assert (cluster.out / path.name).stat().st_mode & 0o777 == 0o600


def test_an_existing_file_is_kept_unless_the_sink_may_overwrite(deploy):
    cluster = deploy([], SIDE)
    path, sink = random_file(cluster), cluster.sink()
    assert cluster.source(path).finish() == 0
    assert cluster.source(path).finish() == 0  # the same content counts as delivered
    kept = path.read_bytes()
    path.write_bytes(kept[::-1])
    assert "--overwrite" in cluster.source(path).failure()
    assert (cluster.out / path.name).read_bytes() == kept
    sink.logged("not delivered")
    assert sink.finish(SIGTERM) == 0
    summaries = map(json.loads, sink.output.splitlines())
    assert [summary["delivered"] for summary in summaries] == [True, True, False]

    cluster.sink("--overwrite")
    assert cluster.source(path).finish() == 0
    assert arrived(path, cluster.out)


def test_a_link_in_the_output_folder_leads_nowhere(deploy):
    cluster = deploy([], SHARED)
    tree, outside = cluster.folder / "tree", cluster.folder / "outside"
    for folder in tree, outside, cluster.out:
        folder.mkdir()
    (tree / "file").write_text("content")
    (cluster.out / "tree").symlink_to(outside)
    cluster.sink("--overwrite")
    assert "symbolic link" in cluster.source(tree).failure()
    assert os.listdir(outside) == []


@pytest.mark.slow
def test_a_watched_folder_waits_for_the_sink_and_loses_nothing_across_restarts(deploy):
    cluster = deploy([], SIDE, rate=SLOW)
    outbox = cluster.folder / "outbox"
    outbox.mkdir()
    early = random_file(cluster, name="outbox/early")
    random_file(cluster, name="outbox/unfinished.part")
    source = cluster.source("--watch", outbox, "--timeout", "2")
    source.logged("the files stay queued")
    sink = cluster.sink()
    source.logged("delivered")
    assert arrived(early, cluster.out)

    (cluster.out / early.name).unlink()  # so that sending it again would show
    interrupted = random_file(cluster, LONG, "outbox/interrupted")
    under_way(sink, cluster.out)
    source.finish(SIGKILL)
    meanwhile = random_file(cluster, name="outbox/meanwhile")
    source = cluster.source("--watch", outbox)
    source.until(lambda: sum(line["files"] for line in source.lines("delivered")) == 2)
    assert source.finish(SIGTERM) == 0
    assert names_in(cluster.out) == ["interrupted", "meanwhile"]
    assert arrived(interrupted, cluster.out) and arrived(meanwhile, cluster.out)


def test_a_watched_folder_is_sent_again_only_to_the_sink_that_was_away(deploy):
    cluster = deploy([], SIDE, sinks=2)
    (cluster.folder / "outbox").mkdir()
    path = random_file(cluster, 1000, "outbox/file")
    near, far = cluster.folder / "near", cluster.folder / "far"
    present = cluster.sink(node="sink1", out=near)
    source = cluster.source("--watch", path.parent, "--timeout", "2")
    source.logged("delivered")
    failures = len(source.lines("not delivered"))
    source.until(lambda: len(source.lines("not delivered")) > failures)
    assert arrived(path, near)
    cluster.sink(node="sink2", out=far)
    source.until(lambda: any(line["sink"] == "sink2" for line in source.lines("delivered")))
    assert source.finish(SIGTERM) == present.finish(SIGTERM) == 0 and arrived(path, far)
    assert [line["sink"] for line in source.lines("delivered")] == ["sink1", "sink2"]
