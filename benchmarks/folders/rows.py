"""Each measure yields the lines of its row. The source is linked straight to the sink."""

import filecmp
import json
import os
import random
import shutil
import socket
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.harness.data import MB
from benchmarks.harness.processes import Missing, NoResult, Workspace
from benchmarks.harness.rig import Rig, on_loopback
from rrnc_net.daemon.files import mounts
from rrnc_net.network.shapes import layered

MEMORY = "peak MB, source/sink"

Lines = Iterator[tuple[str, dict[str, str]]]

_FILES_IN_A_FOLDER = 1000
_LARGEST_FILE_BYTES = 2048
_SETTLE_SECONDS = 2.5  # the digest of a younger file is not cached
_DEADLINE_SECONDS = 3600


@contextmanager
def _direct(verbose: bool) -> Iterator[Rig]:
    with Workspace() as space:
        env = {"RRNC_CACHE": str(space.folder / "cache")}
        rig = Rig(space, on_loopback(layered([])), env=env, verbose=verbose, version=2)
        rig.start("sink", "--out", rig.inbox("sink"))
        rig.wait_up()
        yield rig


def _make_tree(top: Path, count: int) -> Path:
    rng = random.Random(0)
    for number in range(count):
        folder = top / f"folder-{number // _FILES_IN_A_FOLDER}"
        if not number % _FILES_IN_A_FOLDER:
            folder.mkdir(parents=True)
        (folder / f"file-{number}").write_bytes(rng.randbytes(rng.randint(1, _LARGEST_FILE_BYTES)))
    time.sleep(_SETTLE_SECONDS)
    return top


def _check_copy(tree: Path, copy: Path) -> None:
    for folder in tree.iterdir():
        names = os.listdir(folder)
        if any(filecmp.cmpfiles(folder, copy / folder.name, names, shallow=False)[1:]):
            raise NoResult("WRONG BYTES, or files missing")


def _rsync_daemon(space: Workspace) -> str:
    if not shutil.which("rsync"):
        raise Missing("rsync")
    target, settings = space.folder / "rsync", space.folder / "rsyncd.conf"
    target.mkdir()
    owner = "" if os.geteuid() else "uid = 0\ngid = 0\n"
    settings.write_text(f"use chroot = no\n[in]\npath = {target}\nread only = no\n{owner}")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = "--no-detach", "--address=127.0.0.1", f"--port={port}", f"--config={settings}"
    daemon = space.start("rsyncd", ["rsync", "--daemon", *options])

    def listens() -> bool:
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    daemon.wait_until(listens)
    return f"rsync://127.0.0.1:{port}/in/"


def many_files(count: int, repeats: int, beside_rsync: bool, verbose: bool) -> Lines:
    with _direct(verbose) as rig:
        address = _rsync_daemon(rig.space) if beside_rsync else ""
        file_system = mounts.type_of(rig.space.folder.stat().st_dev)
        tree = _make_tree(rig.space.folder / "tree", count)

        def both() -> tuple[float, float]:
            os.sync()  # or one would pay for the other's writes
            ours = rig.start("source", tree).finish(_DEADLINE_SECONDS)
            if not beside_rsync:
                return ours, 0.0
            os.sync()
            rsync = rig.space.start("rsync", ["rsync", "-a", "--fsync", tree, address])
            return ours, rsync.finish(_DEADLINE_SECONDS)

        for label, runs in (("first run", 1), ("second run", repeats)):
            ours, theirs = map(statistics.median, zip(*(both() for _ in range(runs)), strict=True))
            peaks = (f"{rig.daemons[name].peak_bytes / MB:.0f}" for name in ("source", "sink"))
            cells = {"rrnc": f"{ours:.1f} s", MEMORY: "/".join(peaks)}
            if beside_rsync:
                cells |= {"rsync": f"{theirs:.1f} s", "ratio": f"{ours / theirs:.2f} x"}
            if label == "first run":
                _check_copy(tree, rig.inbox("sink") / "tree")
            yield f"{count:,} files on {file_system}, {label}", cells


def holes(verbose: bool) -> Lines:
    with _direct(verbose) as rig:
        image = rig.space.folder / "image"
        with image.open("wb") as file:
            file.truncate(1000 * MB)
            for offset in range(0, 1000 * MB, 100 * MB):
                os.pwrite(file.fileno(), os.urandom(MB), offset)
        source = rig.start("source", image, "--json")
        wall, copy = source.finish(_DEADLINE_SECONDS), rig.inbox("sink") / "image"
        if not filecmp.cmp(image, copy, shallow=False):
            raise NoResult("WRONG BYTES")
        links = json.loads(source.output())["links"].values()
        sent, stored = sum(link["sent_bytes"] for link in links), copy.stat().st_blocks * 512
    result = f"{wall:.1f} s; {sent / MB:.0f} MB sent, {stored / MB:.0f} MB stored"
    yield "1,000 MB, of which 990 are holes", {"rrnc": result}


def idle_watch(count: int, seconds: float, verbose: bool) -> Lines:
    with _direct(verbose) as rig:
        tree = _make_tree(rig.space.folder / "tree", count)
        source = rig.start("source", "--watch", tree)

        def delivered() -> int:
            lines = (json.loads(line) for line in source.log().split("\n")[:-1])
            return sum(line["files"] for line in lines if line["event"] == "delivered")

        source.wait_until(lambda: delivered() == count)
        time.sleep(_SETTLE_SECONDS)
        before = source.cpu_seconds()
        time.sleep(seconds)
        share = (source.cpu_seconds() - before) / seconds
        if not source.running:
            raise NoResult("the source ended")
    yield f"`--watch` on {count:,} idle files", {"rrnc": f"{share:.1%} of a core"}
