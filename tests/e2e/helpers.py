import contextlib
import json
import os
import socket
import subprocess

import msgpack
import pytest

from rrnc_net.network.model import Model

SIDE, SHARED = Model.SECRET_CHANNEL, Model.SHARED_SECRET

# At this declared rate, a file of this size leaves seconds in which to interrupt it.
SLOW = 8_000_000
LONG = 3_000_000

BOTH_HIDDEN = {"home": "source", "office": "sink"}  # each gateway, and the host behind it


def random_file(cluster, size=300_000, name="data.bin"):
    path = cluster.folder / name
    path.write_bytes(os.urandom(size))
    return path


def arrived(path, out):
    return (out / path.name).read_bytes() == path.read_bytes()


def names_in(folder):
    """What stands under a final name."""
    return sorted(set(os.listdir(folder)) - {".rrnc-partial"})


def assert_delivered(cluster, path, source, sink):
    assert source.finish() == 0, source.text
    assert sink.finish() == 0, sink.text
    assert source.summary["delivered"] and sink.summary["delivered"]
    assert arrived(path, cluster.out)


def partial_bytes(out):
    with contextlib.suppress(FileNotFoundError):
        return max((file.stat().st_size for file in out.glob(".rrnc-partial/*/*")), default=0)
    return 0


def under_way(sink, out, position=400_000):
    """Wait until the sink has written this much, and return how much it has."""
    return sink.until(lambda: (written := partial_bytes(out)) >= position and written)


def require(*command):
    """Skip the test where this command does not work."""
    try:
        subprocess.run(command, check=True, capture_output=True, timeout=30)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"`{' '.join(map(str, command))}` does not work here")


def skip_without(host):
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host, 0))
    except OSError:
        pytest.skip(f"{host} is not an address here")


def junk(version=1):
    """Noise, and msgpack that starts like each kind of datagram."""
    yield from (os.urandom(size) for size in (0, 1, 40, 1400, 3000))
    for kind in range(8 * version):
        yield msgpack.packb([version, kind, os.urandom(16), os.urandom(12), os.urandom(60)])


class Resolver:
    """Stands in for DNS in each process that runs `prelude`, so that no query leaves the host."""

    def __init__(self, folder):
        self._path = folder / "names.json"
        self.publish({})
        self.prelude = f"""
import json, pathlib, socket
def look_up(name, port, real=socket.getaddrinfo, **hints):
    hosts = json.loads(pathlib.Path({str(self._path)!r}).read_text()).get(name)
    if not hosts:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return [answer for host in hosts for answer in real(host, port, **hints)]
socket.getaddrinfo = look_up
"""

    def publish(self, records):
        draft = self._path.with_suffix(".new")
        draft.write_text(json.dumps(records))
        draft.replace(self._path)
