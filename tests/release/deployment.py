"""A source, a relay and a sink on loopback, each of either build."""

import functools
import os
import re
from pathlib import Path

from rrnc_net.network import shapes
from tests.support.processes import DEADLINE_SECONDS, Cluster, Process

ROLES = ("source", "relay", "sink")


@functools.cache
def _network_file(release, model, rate):
    hosts = [f"--{role}={role}={role}.invalid" for role in ROLES]
    rates = ["--rate", rate] if rate else []
    return release.rrnc("init", "-", *hosts, "--model", model, *rates).stdout


@functools.cache
def _key(release, folder):
    release.rrnc("keygen", folder / "released.key")
    return folder / "released.key"


class Deployment:
    """Every node reads the same network file and key, which the release's own commands wrote."""

    def __init__(self, folder, release, cleanup, model, rate=None):
        self.folder, self.out = folder, folder / "out"
        self.net, self.key = folder / "net.toml", _key(release, folder.parent)
        self._cleanup, self._started = cleanup, 0
        self.free_address = cleanup.enter_context(Cluster(folder, shapes.layered([]))).free_address
        self.addresses = {role: self.free_address() for role in ROLES}
        places = {f"{role}.invalid:7000": at for role, at in self.addresses.items()}
        places["sink.invalid:7001"] = self.free_address()
        text = _network_file(release, model, rate)
        self.net.write_text(re.sub(r"\w+\.invalid:\d+", lambda found: str(places[found[0]]), text))

    def start(self, build, role, *arguments):
        usual = ["--node", role, "--log-format", "json"]
        if role != "relay":
            usual += ["--key", self.key, "--json", "--timeout", DEADLINE_SECONDS]
        if role == "sink":
            usual += ["--out", self.out]
        self._started += 1
        command = build.command(role, self.net, *usual, *arguments)
        process = Process(command, self.folder / f"{self._started}-{role}")
        self._cleanup.callback(process.close)
        return process

    def file(self, name, size):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(size))
        return path


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}
