"""`rrnc tunnel` as a command, and with real programs."""

import json
import re
import select
import shutil
import signal
import socket
import subprocess
from contextlib import suppress
from random import Random
from urllib.request import urlopen

import pytest
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from rrnc_net.lab.loopback import free_addresses
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import layered
from tests.support import netns
from tests.support.processes import DEADLINE_SECONDS, Cluster, until

PROGRAMS = "ssh", "sshd", "ssh-keygen", "rsync", "curl", "busybox", "iperf3"


def join(port, server):
    """Both ends of a connection that works, or None."""
    with suppress(ConnectionError):
        client = socket.create_connection(("127.0.0.1", port), DEADLINE_SECONDS)
        client.sendall(b"?")
        if server in select.select([client, server], [], [], DEADLINE_SECONDS)[0]:
            served, _ = server.accept()
            served.settimeout(DEADLINE_SECONDS)
            served.sendall(served.recv(1))
            assert client.recv(1) == b"?"
            return client, served
        client.close()
    return None


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.parametrize("stopped", ["source", "sink"])
def test_an_end_that_stops_resets_both_programs_and_its_successor_works(tmp_path, stopped, number):
    with (
        Cluster(tmp_path, layered([1]), version=2) as cluster,
        socket.create_server(("127.0.0.1", 0)) as server,
    ):
        port = free_addresses(1, socket.SOCK_STREAM)[0].port
        options = {
            "source": f"--listen={port}=sink/it",
            "sink": f"--offer=it=127.0.0.1:{server.getsockname()[1]}",
        }
        cluster.relays()
        ends = {node: cluster.tunnel(node, option) for node, option in options.items()}
        ends["source"].logged("tunnel is up")
        old = join(port, server)
        assert ends[stopped].finish(number) == (0 if number == signal.SIGTERM else -number)
        cluster.tunnel(stopped, options[stopped]).up()
        new = until(lambda: join(port, server))
        for sock in old:
            with sock, pytest.raises(ConnectionResetError):
                sock.recv(1)
        for sock in new:
            sock.close()


def test_the_log_and_the_metrics_tell_of_a_refusal_and_a_source_cannot_run_beside(tmp_path):
    with Cluster(tmp_path, layered([]), version=2) as cluster:
        port, metrics = free_addresses(2, socket.SOCK_STREAM)
        cluster.tunnel("sink", "--offer=ssh=22")
        source = cluster.tunnel("source", f"--listen={port}=sink/shh", f"--metrics={metrics}").up()
        client = socket.create_connection((port.host, port.port), DEADLINE_SECONDS)
        with client, pytest.raises(ConnectionResetError):
            client.recv(1)
        line = source.logged("connection refused")
        assert (line["service"], line["reason"]) == ("shh", "no such service is offered to source")
        with urlopen(f"http://{metrics}/metrics") as page:
            text = page.read().decode()
        for name in "up", "connections_total", "resets_total":
            assert f'rrnc_tunnel_{name}{{far_end="sink"}} 1.0' in text
        status = CliRunner().invoke(rrnc, ["status", str(metrics), "--interval", "0.1"]).output
        assert re.search(r"^sink +up +0 +1 +1 ", status, re.MULTILINE)
        beside = cluster.source(tmp_path / "source.id")
        assert beside.finish() == 2 and "source runs a tunnel on this host" in beside.text


def test_mistakes_on_the_command_line_are_named(tmp_path):
    with Cluster(tmp_path, layered([]), version=2) as cluster:
        runs = {
            "source is a source, so it takes --listen": cluster.tunnel("source", "--offer=a=22"),
            "sink is a sink, so it takes --offer": cluster.tunnel("sink"),
            "write NAME=[udp:]HOST:PORT": cluster.tunnel("sink", "--offer=22"),
            "offered twice": cluster.tunnel("sink", "--offer=a=22", "--offer=a=23"),
        }
        for words, run in runs.items():
            assert run.finish() == 2 and words in run.text


@pytest.mark.slow
def test_real_programs_work_over_lossy_links_beside_a_polluter(tmp_path):
    if reason := netns.available() or [one for one in PROGRAMS if not shutil.which(one)]:
        pytest.skip(f"missing: {reason}")
    network, content = layered([2], model=Model.SHARED_SECRET), Random(0).randbytes(2_000_000)
    (www := tmp_path / "www").mkdir()
    (www / "file").write_bytes(content)
    with (
        netns.Hosts(network.nodes) as hosts,
        Cluster(tmp_path, network, hosts, version=2) as cluster,
    ):
        for link in network.links:
            hosts.link(link.sender, link.receiver, rate=20e6, loss=0.05)
        ports = {"ssh": "22", "web": "80", "tcp": "5201", "udp": "udp:5201"}
        cluster.relay()
        cluster.relay("--attack", "pollute", node="r2")
        far = cluster.tunnel("sink", *(f"--offer={name}={port}" for name, port in ports.items()))
        near = cluster.tunnel("source", *(f"--listen={p}=sink/{n}" for n, p in ports.items()))
        ssh = start_servers(hosts, tmp_path, www)
        near.logged("tunnel is up")

        def run(*command, **options):
            command = [*hosts.prefix("source"), *map(str, command)]
            done = subprocess.run(command, capture_output=True, timeout=DEADLINE_SECONDS, **options)
            assert done.returncode == 0, done
            return done.stdout

        assert run("curl", "-sS", "--noproxy", "*", "http://127.0.0.1/file") == content
        assert run(*ssh, "127.0.0.1", "cat", input=content) == content
        run("rsync", "-a", "-e", " ".join(ssh), www, f"127.0.0.1:{tmp_path / 'copy'}")
        assert (tmp_path / "copy/www/file").read_bytes() == content
        for port_options in ["-t1", "--bidir"], ["-t2", "-u", "-b2M", "-l1200"]:
            server = hosts.start(
                "sink", ["iperf3", "-s1", "-B127.0.0.1"], stdout=subprocess.DEVNULL
            )
            until(lambda: "5201" in listening(hosts))
            end = json.loads(run("iperf3", "-J", "-c127.0.0.1", *port_options))["end"]
            assert end["sum_received"]["bytes"] and server.wait(DEADLINE_SECONDS) == 0
        assert end["sum_received"]["packets"] > 300 and end["sum_received"]["lost_percent"] < 5
        for daemon in near, far:
            assert "r2" in daemon.logged("link is disputed")["link"]


def listening(hosts):
    return subprocess.run(
        [*hosts.prefix("sink"), "ss", "-Hltn"], capture_output=True, text=True
    ).stdout


def start_servers(hosts, folder, www):
    """Returns the command for ssh."""
    key = folder / "key"
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    settings = [f"HostKey={key}", f"AuthorizedKeysFile={key}.pub", "ListenAddress=127.0.0.1"]
    settings += ["StrictModes=no", "PidFile=none", "UsePAM=no", "PermitRootLogin=yes"]
    # It insists on this folder, which only its service makes.
    private_run = [
        "unshare",
        "-m",
        "sh",
        "-c",
        'mount -t tmpfs run /run; mkdir /run/sshd; exec "$@"',
    ]
    sshd = [shutil.which("sshd"), "-D", "-f", "/dev/null", *(f"-o{one}" for one in settings)]
    hosts.start("sink", [*private_run, "-", *sshd])
    hosts.start("sink", ["busybox", "httpd", "-f", "-p", "127.0.0.1:80", "-h", www])
    until(lambda: ":22 " in (ports := listening(hosts)) and ":80 " in ports)
    trusting = "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null", "-oBatchMode=yes"
    return ["ssh", "-F", "/dev/null", "-i", str(key), *trusting]
