"""Follows docs/deployment.md, with the commands taken from the page."""

import itertools
import re
import shutil
import signal
from pathlib import Path

import pytest

from rrnc_net import limits
from tests.deploy.machines import Machine
from tests.deploy.tools import ROOT, offline_pip, one_worker, quick_compiler, run, wait_for
from tests.support import netns

pytestmark = [pytest.mark.slow, one_worker]

NAMES = ["alice", "relay", "bob"]
SYSTEM_PYTHON = "/usr/bin/python3"
CLOSED_FIREWALL = [
    "add table inet filter",
    "add chain inet filter input { type filter hook input priority 0; policy drop; }",
    "add rule inet filter input iifname lo accept",
    "add rule inet filter input ct state established,related accept",
]


def section_of(title):
    page = (ROOT / "docs" / "deployment.md").read_text()
    return page.split(f"\n## {title}")[1].split("\n## ")[0]


def blocks(step):
    """The hosts, the commands and whether they keep running, for each block of a step."""
    section = section_of(step)
    found = re.findall(r"```sh\n# on ([^,\n]+)(, and leave it running)?\n(.*?)```", section, re.S)
    assert len(found) == section.count("```sh") > 0
    for where, stays, commands in found:
        yield NAMES if where == "every host" else where.split(" and "), commands, bool(stays)


class Newcomer:
    def __init__(self, machines):
        self.machines = machines
        self.running = []

    def follow(self, step, edit=lambda commands: commands, check=True):
        """Returns the outcome of each block that ends."""
        outcomes = []
        for names, commands, stays in blocks(step):
            # The hosts share /opt/rrnc, which saves two compilations.
            for name in names[:1] if "pip install" in commands else names:
                machine = self.machines[name]
                if stays:
                    before = machine.logs().count(" is up")
                    self.running.append(machine.start(commands))
                    wait_for(lambda m=machine, n=before: m.logs().count(" is up") > n, self.logs)
                else:
                    outcomes.append(machine.run(edit(commands), check=check))
        return outcomes

    def press_ctrl_c(self):
        while self.running:
            daemon = self.running.pop()
            daemon.send_signal(signal.SIGINT)
            assert daemon.wait(60) == 0, self.logs()

    def logs(self):
        return "".join(f"{name}:\n{machine.logs()}" for name, machine in self.machines.items())


@pytest.fixture
def newcomer(tmp_path, wheelhouse, copy_project):
    if reason := netns.available():
        pytest.skip(reason)
    if not shutil.which("apt-get") or "overlay" not in Path("/proc/filesystems").read_text():
        pytest.skip("needs a system of the Debian family, with overlayfs")
    probe = "import ensurepip, tomllib, sysconfig; print(sysconfig.get_python_version())"
    if not Path(SYSTEM_PYTHON).exists() or not (
        version := run(SYSTEM_PYTHON, "-c", probe, check=False).stdout.strip()
    ):
        pytest.skip("needs Debian's python3-venv and python3-dev, 3.11 or later")
    wheelhouse.stock(version)
    project = copy_project()
    variables = offline_pip(wheelhouse) | {"CC": quick_compiler(tmp_path)}
    with netns.Hosts(NAMES) as hosts:
        for pair in itertools.combinations(NAMES, 2):
            hosts.link(*pair)
        machines = {n: Machine(hosts, n, tmp_path, **variables) for n in NAMES}
        for name, machine in machines.items():
            hosts.nft(name, *CLOSED_FIREWALL)
            # As Debian's installer writes it, a host's own name is a loopback address.
            addresses = {other: hosts.address(other) for other in NAMES} | {name: "127.0.1.1"}
            lines = [f"{address} {other}.lan\n" for other, address in addresses.items()]
            machine.path("/etc/hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
            (machine.home / "rrnc-net").symlink_to(project)
        yield Newcomer(machines)
    shutil.rmtree(tmp_path / "opt")


def test_from_nothing_to_a_transfer_and_then_to_services(newcomer):
    alice, relay, bob = newcomer.machines.values()
    version = newcomer.follow(1)[-1].stdout
    assert "kernel: " in version and "numpy" not in version

    newcomer.follow(2)
    settings = dict(re.findall(r"(\S+) = (\d+)", (relay.home / "sysctl.log").read_text()))
    wanted = str(limits.SOCKET_BUFFER_BYTES)
    assert settings == {"net.core.rmem_max": wanted, "net.core.wmem_max": wanted}

    newcomer.follow(3)
    for name, machine in newcomer.machines.items():
        assert [*machine.home.glob("*.id"), *machine.home.glob("keys/*.id")] == [
            machine.home / f"{name}.id"
        ]

    # Step 4 is needed: without it, nothing arrives.
    impatient = "rrnc source --timeout 1 "
    sent, _ = newcomer.follow(5, lambda text: text.replace("rrnc source ", impatient), check=False)
    assert sent.returncode == 1 and "not delivered" in sent.stderr
    newcomer.press_ctrl_c()

    newcomer.follow(4)
    sent, received = newcomer.follow(5)
    content = (alice.home / "hello.bin").read_bytes()
    assert (bob.home / "inbox" / "hello.bin").read_bytes() == content
    assert sent.stdout.split()[0] == received.stdout.split()[0]
    newcomer.press_ctrl_c()

    newcomer.follow(6)
    check_services(newcomer, "hello.bin")

    # A deployment of version 1 that has copied the units.
    alice.run("rrnc init old.toml --source alice.lan --relay relay.lan --sink bob.lan")
    alice.run("rrnc keygen rrnc.key")
    on_relay, at_ends = re.findall(r"`(RRNC_KEYS=.*?)`", section_of("Version 1"))
    for name, machine in newcomer.machines.items():
        machine.run(f"rm /etc/rrnc/*.id; cp {alice.home}/old.toml /etc/rrnc/net.toml")
        machine.path(f"/etc/rrnc/{name}.env").write_text(on_relay if name == "relay" else at_ends)
        if name != "relay":
            machine.run(f"install -o rrnc -m 600 {alice.home}/rrnc.key /etc/rrnc/")
    alice.run("cp hello.bin /srv/rrnc/outbox/old.bin")
    check_services(newcomer, "old.bin")

    # It then moves to version 2.
    text = (alice.home / "old.toml").read_text().replace("version = 1", "version = 2")
    [make] = re.findall(r"`(sudo rrnc identity .*?)`", section_of("Version 1"))
    for name, machine in newcomer.machines.items():
        line = f'public_key = "{machine.run(make.replace("NODE", name)).stdout.strip()}"'
        text = text.replace(f"[nodes.{name}]", f"[nodes.{name}]\n{line}")
    for name, machine in newcomer.machines.items():
        machine.path("/etc/rrnc/net.toml").write_text(text)
        machine.path(f"/etc/rrnc/{name}.env").unlink()
    alice.run("cp hello.bin /srv/rrnc/outbox/new.bin")
    check_services(newcomer, "new.bin")


def check_services(newcomer, name):
    alice, _, bob = newcomer.machines.values()

    def deliveries():
        return len(re.findall(r"info +delivered", alice.logs()))

    before = deliveries()
    for machine in newcomer.machines.values():
        newcomer.running += machine.start_enabled_units()
    wait_for(lambda: deliveries() > before, newcomer.logs)
    content = (alice.home / "hello.bin").read_bytes()
    assert bob.path(f"/srv/rrnc/inbox/{name}").read_bytes() == content
    assert "other users can read" not in newcomer.logs()
    newcomer.press_ctrl_c()
