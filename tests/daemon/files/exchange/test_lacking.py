"""Only what a sink lacks is sent, and only a digest proves that it does not."""

import os
import random
import shutil
import sqlite3
import subprocess

import pytest

from rrnc_net.daemon.files import Exclusions, FolderStore
from rrnc_net.daemon.files.watch_scan import scan
from rrnc_net.errors import ConfigError
from tests.daemon.files.helpers import STATE, Talk, file_set, make_tree, noise, snapshot, sync

FILES = ["t/a", "t/e", "t/b/c", "t/b/d"]


def rewrite_in_secret(path, content):
    """Change nothing that rsync would look at."""
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.write_bytes(content)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_second_run_sends_only_the_new_file(tree, store, out):
    assert sync(tree, store).sent == FILES
    assert snapshot(out) == snapshot(tree.parent)
    make_tree(tree, {"b/new": b"0123456789"})
    second = sync(tree, store)
    assert (second.sent, sorted(second.already_there)) == (["t/b/new"], sorted(FILES))
    assert len(second.stream) < 1500 and b"0123456789" in second.stream
    assert snapshot(out) == snapshot(tree.parent)
    *present, fresh = store.take_deliveries()[4:]
    assert fresh.name == "t/b/new"
    assert [file.name for one in present for file in one.deliveries()] == second.already_there


def test_round_trips_do_not_add_up(tmp_path, store):
    files = {f"{folder}/{name}": b"1" for folder in range(30) for name in range(2)}
    tree = make_tree(tmp_path / "t", files)
    assert [sync(tree, store).round_trips for _ in range(2)] == [1, 2]  # the second for digests


@pytest.mark.parametrize("end", ["source", "sink"])
def test_equal_size_and_mtime_prove_nothing_even_with_a_cache(tree, out, settled, end):
    store = FolderStore(out, overwrite=True)
    sync(tree, store)
    assert sync(tree, store).round_trips == 1  # so the cache is in use
    rewrite_in_secret({"source": tree, "sink": out / "t"}[end] / "a", noise(3000, 9))
    assert sync(tree, store).sent == ["t/a"]
    assert snapshot(out) == snapshot(tree.parent)


def test_with_a_cache_no_file_is_read_again(tree, store, settled, monkeypatch):
    sync(tree, store)
    monkeypatch.setattr(os, "pread", None)
    assert len(sync(tree, store).already_there) == 4


def test_a_file_that_was_just_written_is_not_cached(tree, store):
    sync(tree, store)
    assert sync(tree, store).round_trips == 2


@pytest.mark.parametrize("fault", ["junk", "schema", "open", "no folder", "off"])
def test_a_cache_that_cannot_be_trusted_is_done_without(
    tree, store, cache, settled, monkeypatch, fault
):
    sync(tree, store)
    databases = list(cache.glob("*.db"))
    assert len(databases) == 2
    for path in databases:
        if fault == "junk":
            path.write_bytes(noise(5000))
        elif fault == "schema":
            with sqlite3.connect(path) as database:
                database.execute("UPDATE digests SET facts = 7")
        elif fault == "open":
            path.chmod(0o666)
        else:
            monkeypatch.setenv("RRNC_CACHE", {"off": "off", "no folder": "/dev/null/x"}[fault])
    second = sync(tree, store)
    assert (len(second.already_there), second.round_trips) == (4, 2)


def test_the_cache_is_never_sent(tree, store, cache, settled, monkeypatch):
    monkeypatch.setenv("RRNC_CACHE", str(tree / "f"))
    sync(tree, store)
    second = sync(tree, store)
    assert not (second.sent or second.failed)
    assert {why for _, why in second.files.skipped} == {"rrnc's cache of digests"}


def test_what_several_sinks_lack_is_sent_once(tree, tmp_path):
    outs = [tmp_path / name for name in "xyz"]
    stores = list(map(FolderStore, outs))
    sync(tree, *stores)
    for name in "x/t/a", "y/t/a", "y/t/b/c":
        (tmp_path / name).unlink()
    talk = sync(tree, *stores)
    assert talk.stream.count(noise(3000, 1)) == talk.stream.count(noise(5000, 2)) == 1
    assert noise(100, 3) not in talk.stream
    assert [talk.files.counts(sink)["sent"] for sink in "012"] == [1, 2, 0]
    assert all(snapshot(out) == snapshot(tree.parent) for out in outs)


def test_a_dry_run_names_what_is_lacking_and_changes_nothing(tree, out):
    store = FolderStore(out, overwrite=True)
    assert sync(tree, store, dry_run=True).sent == FILES
    assert os.listdir(out) == []
    sync(tree, store)
    make_tree(tree, {"e": noise(100, 9), "g/h": b"new"})
    (tree / "a").chmod(0o700)
    (tree / "link").symlink_to("a")
    before, _ = snapshot(out), store.take_deliveries()
    talk = sync(tree, store, dry_run=True, archive=True)
    assert sorted(talk.sent) == ["t/e", "t/g/h", "t/link"]
    assert snapshot(out) == before and store.take_deliveries() == []
    assert noise(100, 9) not in talk.stream and not (out / STATE).exists()


@pytest.mark.parametrize(
    ("patterns", "left"),
    [
        (["c"], ["t/a", "t/e", "t/b/d"]),
        (["/c"], FILES),
        (["b/"], ["t/a", "t/e"]),
        (["a/"], FILES),
        (["[a-c]", "!b"], ["t/e", "t/b/d"]),
        (["*", "!*/", "!c"], ["t/b/c"]),
        (["b/*", "!d"], ["t/a", "t/e", "t/b/d"]),
        (["/t/b/c", "t/a", "./e"], ["t/b/d"]),
        (["in/t/b"], ["t/a", "t/e"]),
        (["#x"], FILES),
    ],
)
def test_patterns(tree, store, monkeypatch, patterns, left):
    monkeypatch.chdir(tree.parent.parent)
    assert sync("in/t", store, exclude=patterns).sent == left


@pytest.mark.skipif(not shutil.which("git"), reason="git is the reference")
def test_patterns_leave_out_what_git_would(tmp_path):
    rng, parts = random.Random(0), ["a", "b", "a.o", "*", "*", "*.o", "?", "**"]
    names = ["a.o", "a/a/a", "a/a/b", "a/a.o", "a/b", "b/a", "b/b/a.o", "b/b/b/a"]
    tree = make_tree(tmp_path / "t", dict.fromkeys(names, b""))
    git = ["git", "--git-dir", tmp_path / "git", "--work-tree", tree]
    subprocess.run([*git, "init", "--quiet"], check=True)

    def pattern():
        body = "/".join(rng.choices(parts, k=rng.choice([1, 1, 2, 3])))
        return "".join(
            [rng.choice(["", "!"]), rng.choice(["", "", "/"]), body, rng.choice(["", "", "/"])]
        )

    for _ in range(300):
        patterns = [pattern() for _ in range(rng.randint(1, 4))]
        command = [*git, "ls-files", "--others", *(f"--exclude={one}" for one in patterns)]
        expected = subprocess.run(command, check=True, capture_output=True, cwd=tree).stdout.split()
        found = scan(bytes(tree), (), Exclusions(patterns), links=False).present
        assert sorted(found) == sorted(expected), patterns


def test_a_folder_that_holds_its_own_name_keeps_the_meaning_of_patterns(tmp_path, store):
    tree = make_tree(tmp_path / "src", {"src/x": b"", "x": b""})
    assert sync(tree, store, exclude=["src/x"]).sent == ["src/x"]


def test_what_no_sink_has_confirmed_is_not_listed_as_sent(tree, store):
    talk = Talk(file_set(tree), store).until(8500)
    assert talk.files.outcomes() == ([], [])
    resumed = Talk(talk.files, store).finish()
    assert sorted(resumed.sent) == sorted(FILES) and resumed.sender.ledger.had > 3000


def test_a_pattern_without_a_slash_applies_to_arguments(tree, store):
    talk = Talk(file_set(tree / "a", tree / "e", exclude=["a", "/e"]), store).finish()
    assert (talk.sent, talk.files.skipped) == (["e"], [(str(tree / "a"), "excluded")])
    with pytest.raises(ConfigError, match="every path is excluded"):
        file_set(tree, exclude="t")


@pytest.mark.parametrize("pattern", ["", " ", "!", "a\\", "[z-a]"])
def test_a_pattern_that_cannot_match_is_refused(tree, pattern):
    with pytest.raises(ConfigError, match="not a gitignore pattern"):
        file_set(tree, exclude=[pattern])
