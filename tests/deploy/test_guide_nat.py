"""The guide's sections on NAT and on two uplinks, behind routers that masquerade.

alice --wwan0-- modem0 -- r1 --+
  +-----wwan1-- modem1 -- r2 --+-- router -- bob
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.test_guide import blocks
from tests.deploy.tools import environment, run, wait_for
from tests.support import netns

pytestmark = pytest.mark.slow

RELAYS = ["r1", "r2"]
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"


@pytest.fixture
def hosts():
    if reason := netns.available():
        pytest.skip(reason)
    with netns.Hosts(["alice", "modem0", "modem1", *RELAYS, "router", "bob"]) as hosts:
        hosts.link("router", "bob")
        masquerade(hosts, "router")
        for number, relay in enumerate(RELAYS):
            modem, subnet = f"modem{number}", f"192.168.{8 + number}"
            namespace = hosts.prefix(modem)[-1]
            hosts.ip(
                "alice",
                f"link add wwan{number} type veth peer name lan netns {namespace}",
                f"address add {subnet}.2/24 dev wwan{number}",
                f"link set wwan{number} up",
            )
            hosts.ip(modem, f"address add {subnet}.1/24 dev lan", "link set lan up")
            hosts.link(modem, relay, rate=20e6)
            masquerade(hosts, modem)
            hosts.link(relay, "router")
            gateway = f"{hosts.address('router')} dev {hosts.device('router')} onlink"
            hosts.ip("bob", f"route add {hosts.address(relay)} via {gateway}")
        hosts.sysctl("alice", "net.ipv4.conf.all.rp_filter", 1)  # strict, as on some systems
        yield hosts


def masquerade(hosts, router):
    hosts.sysctl(router, "net.ipv4.ip_forward", 1)
    hosts.nft(
        router,
        "add table ip nat",
        "add chain ip nat out { type nat hook postrouting priority 100; }",
        f"add rule ip nat out snat to {hosts.address(router)} fully-random",
    )


class Reader:
    """Types on hosts that share one folder, with addresses in place of the guide's names."""

    def __init__(self, hosts, folder):
        self.hosts, self.folder = hosts, folder
        (folder / "hello.bin").write_bytes(os.urandom(2_000_000))
        self.type("mkdir keys; rrnc identity alice.id > keys/alice.pub")

    def type(self, commands):
        for name, host in ("relay", "r1"), ("r1", "r1"), ("r2", "r2"):
            commands = commands.replace(f"{name}.lan", f"{host}={self.hosts.address(host)}")
        shell = ["sh", "-ec", commands.replace("sudo ", "")]
        return run(*self.hosts.prefix("alice"), *shell, cwd=self.folder, PATH=PATH)

    def start(self, role, file, name, *options):
        log = self.folder / f"{name}.log"
        command = ["rrnc", role, file, "--identity", f"keys/{name}.id", *options]
        with log.open("w") as stream:
            streams = {"stdout": subprocess.DEVNULL, "stderr": stream}
            self.hosts.start(name, command, cwd=self.folder, env=environment(PATH=PATH), **streams)
        wait_for(lambda: f"{role} is up" in log.read_text(), log.read_text)
        return log

    def check_delivery(self):
        sent, received = (self.folder / name for name in ("hello.bin", "inbox/hello.bin"))
        assert received.read_bytes() == sent.read_bytes()


def test_both_ends_behind_nat(hosts, tmp_path):
    reader = Reader(hosts, tmp_path)
    [(_, commands, _)] = blocks("Behind NAT")
    hosts.ip("alice", "route add default via 192.168.8.1")
    reader.type(commands)
    log = reader.start("relay", "nat.toml", "r1")
    reader.start("sink", "nat.toml", "bob", "--out", "inbox")
    reader.type("rrnc source nat.toml --identity alice.id hello.bin")
    reader.check_delivery()
    for router in "modem0", "router":
        assert f"address={hosts.address(router)}:" in log.read_text()


def test_two_uplinks(hosts, tmp_path):
    reader = Reader(hosts, tmp_path)
    (_, set_up, _), (_, send, _) = blocks("Two uplinks")
    reader.type(set_up)
    logs = [reader.start("relay", "bond.toml", name) for name in RELAYS]
    reader.start("sink", "bond.toml", "bob", "--out", "inbox")
    reader.type(send)
    reader.check_delivery()
    # Without --via, the lower metric would lead alice to modem0 only.
    for number, log in enumerate(logs):
        assert f"address={hosts.address(f'modem{number}')}:" in log.read_text()
