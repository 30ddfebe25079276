"""Daemons started with the least that a command line needs, and as systemd starts them."""

import socket
import sys

import pytest

from rrnc_net.network.render import render_network
from tests.e2e.helpers import SIDE, arrived, random_file
from tests.support.processes import DEADLINE_SECONDS, Process


def manager(cluster, address):
    """Stands in for systemd's notification socket."""
    sock = cluster.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    sock.bind(address)
    sock.settimeout(DEADLINE_SECONDS)
    return sock


def start(cluster, notify, role, *arguments):
    file = cluster.folder / f"{role}.toml"
    file.write_text(render_network(cluster.network))
    command = ["env", f"NOTIFY_SOCKET={notify}", sys.executable, "-m", "rrnc_net", role, file]
    process = Process([*command, *arguments], cluster.folder / role)
    cluster.cleanup.callback(process.close)
    return process


def assert_bound(address):
    with socket.socket(type=socket.SOCK_DGRAM) as probe, pytest.raises(OSError, match="in use"):
        probe.bind((address.host, address.port))


@pytest.mark.skipif(sys.platform != "linux", reason="abstract sockets are Linux's")
def test_the_only_node_of_each_role_needs_no_name_and_is_ready_once_bound(deploy, monkeypatch):
    cluster = deploy([1], SIDE)
    path, nodes = random_file(cluster), cluster.network.nodes
    monkeypatch.chdir(cluster.folder)  # a socket's path must be short
    name = f"rrnc-{cluster.key.stem}"
    by_path, abstract = manager(cluster, name), manager(cluster, f"\0{name}")

    start(cluster, name, "relay")
    assert by_path.recv(100) == b"READY=1"
    assert_bound(nodes["r1"].address)
    start(cluster, f"@{name}", "sink", "--key", cluster.key, "--out", cluster.out)
    assert abstract.recv(100) == b"READY=1"
    assert_bound(nodes["sink"].address)
    assert_bound(nodes["sink"].side)

    source = start(cluster, "missing", "source", "--key", cluster.key, path)
    assert source.finish() == 0 and arrived(path, cluster.out)
    assert "cannot tell systemd" in source.text


def test_a_daemon_that_cannot_bind_is_never_ready(deploy, monkeypatch):
    cluster = deploy([1], SIDE)
    monkeypatch.chdir(cluster.folder)
    sock = manager(cluster, "notify")
    holder = cluster.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    metrics = f"127.0.0.1:{holder.getsockname()[1]}"
    assert start(cluster, "notify", "relay", "--metrics", metrics).finish() == 2
    sock.setblocking(False)
    with pytest.raises(BlockingIOError):
        sock.recv(100)
