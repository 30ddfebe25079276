"""Builds the program in benchmarks/quinn, and times one file through it."""

import functools
import shutil
import subprocess
from pathlib import Path

from benchmarks.harness.data import Sample
from benchmarks.harness.processes import ROOT, NoResult, Process, Workspace, require
from tests.support.netns import Hosts

COPY = "received"  # in the workspace

_BUILD = ROOT / "build" / "quinn"  # a copy, so that cargo writes nothing among the sources


@functools.cache
def program() -> Path:
    require("cargo")
    shutil.copytree(ROOT / "benchmarks" / "quinn", _BUILD, dirs_exist_ok=True)
    command = ["cargo", "build", "--release", "--quiet", "--target-dir", "target"]
    built = subprocess.run(command, cwd=_BUILD, capture_output=True, text=True)
    if built.returncode:
        raise NoResult(f"cargo failed: {built.stderr.strip().splitlines()[-1]}")
    return _BUILD / "target" / "release" / "quinn-file"


def start(space: Workspace, sample: Sample, controller: str, hosts: Hosts | None = None) -> Process:
    """Returns the sender. With `hosts`, the file goes from "source" to "sink"."""
    near, far = (hosts.prefix("source"), hosts.prefix("sink")) if hosts else ((), ())
    host, folder = hosts.address("sink") if hosts else "127.0.0.1", space.folder
    server = space.start("quinn-server", [*far, program(), "receive", controller, host, folder])
    server.wait_until(lambda: server.output().endswith("\n"))
    arguments = controller, f"{host}:{int(server.output())}", folder, sample.path
    return space.start("quinn", [*near, program(), "send", *arguments])


def seconds_of(sender: Process, timeout: float) -> float:
    """From the handshake until the copy is synced."""
    sender.finish(timeout)
    return float(sender.output())
