"""Faults that need several hosts."""

import subprocess

import pytest

from rrnc_net import limits
from rrnc_net.daemon.udp import path
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address
from tests.daemon.udp.rig import as_bytes, rows, until, warnings
from tests.support import netns

PORT = 7000  # each test has hosts of its own


def at(hosts, host):
    return Address(hosts.address(host), PORT)


async def ends(rig, hosts, first, last):
    with hosts.inside(first):
        sender, sent = await rig.port(at(hosts, first), receiver=at(hosts, last))
    with hosts.inside(last):
        _, record = await rig.port(at(hosts, last), sender=at(hosts, first))
    return sender, sent, record.received["sender"]


def senders_mtu_warnings(logs):
    return [line["path_mtu"] for line in warnings(logs, "`mtu`") if line["neighbour"] == "receiver"]


async def test_a_narrow_first_link_loses_nothing(rig, hosts, logs):
    hosts.link("a", "b", mtu=1000)
    sender, _, received = await ends(rig, hosts, "a", "b")
    sender.send("receiver", rows(50))
    await until(lambda: received == as_bytes(rows(50)))
    assert senders_mtu_warnings(logs) == [1000]


@pytest.mark.parametrize("icmp", ["passes", "filtered"])
async def test_a_narrow_later_hop_ends_in_delivery(rig, hosts, logs, monkeypatch, icmp):
    hosts.link("a", "b")
    hosts.link("b", "c", mtu=1000)
    hosts.route("a", "b", "c")
    if icmp == "filtered":
        monkeypatch.setattr(path, "DISCOVERY_SECONDS", 0.02)
        hosts.set_loss("a", "b", 0)
        hosts.nft("a", f"add rule inet loss {hosts.device('b')} ip protocol icmp drop")
    sender, _, received = await ends(rig, hosts, "a", "c")
    every_row = set(as_bytes(rows(10)))
    await until(lambda: set(received) == every_row, lambda: sender.send("receiver", rows(10)))
    assert senders_mtu_warnings(logs) == ([1000] if icmp == "passes" else [])


async def test_a_foreign_own_address_suggests_bind(rig, hosts):
    with hosts.inside("a"), pytest.raises(ConfigError, match=r"not an address of this.*--bind"):
        await rig.port(at(hosts, "b"))


@pytest.mark.parametrize("bind", [None, Address("0.0.0.0", 0)])
async def test_a_multi_homed_host_sends_from_its_known_address(rig, hosts, bind):
    hosts.link("a", "b")
    hosts.ip("a", "address add 10.78.0.1/32 dev lo")
    hosts.ip("b", f"route add 10.78.0.1 dev {hosts.device('a')}")
    known_as = Address("10.78.0.1", PORT)
    with hosts.inside("b"):
        peer = rig.peer(hosts.address("b"), PORT)
    with hosts.inside("a"):
        port, _ = await rig.port(known_as, bind=bind, peer=peer.address)
    port.send("peer", rows(1))
    await until(peer.received)
    assert peer.received()[0][1] == known_as


@pytest.mark.parametrize("neighbour_resolves", ["at once", "later"])
async def test_debians_loopback_name_is_reachable(rig, hosts, dns, logs, neighbour_resolves):
    hosts.link("a", "b")
    dns.records["a.test"] = ["127.0.1.1"]
    if neighbour_resolves == "at once":
        dns.records["b.test"] = [hosts.address("b")]
    with hosts.inside("b"):
        peer = rig.peer(hosts.address("b"), PORT)
    with hosts.inside("a"):
        port, record = await rig.port(Address("a.test", PORT), peer=Address("b.test", PORT))
        dns.records["b.test"] = [hosts.address("b")]
        await until(peer.received, lambda: port.send("peer", rows(1)))
        peer.send(at(hosts, "a"), b"reply")
        await until(lambda: record.received["peer"] == [b"reply"])
    assert peer.received()[0][1] == at(hosts, "a")
    assert any("loopback address" in line["event"] for line in logs)


async def test_a_route_that_comes_up_later(rig, hosts, monkeypatch):
    monkeypatch.setattr("rrnc_net.daemon.udp.neighbour.RECONNECT_SECONDS", 0)
    sender, sent, received = await ends(rig, hosts, "a", "b")
    with hosts.inside("a"):
        sender.send("receiver", rows(2))
        assert sent.drops == {("receiver", "unreachable"): 2}
        hosts.link("a", "b")
        sender.send("receiver", rows(2))
    with hosts.inside("b"):
        await until(lambda: received == as_bytes(rows(2)))


async def test_a_full_send_buffer_drops_and_counts(rig, hosts, monkeypatch):
    monkeypatch.setattr(limits, "SOCKET_BUFFER_BYTES", 16 * limits.KIB)
    monkeypatch.setenv("RRNC_OFFLOAD", "off")
    hosts.link("a", "b", rate=10e6)
    sender, sent, received = await ends(rig, hosts, "a", "b")
    sender.send("receiver", rows(500))
    assert sent.drops["receiver", "send-buffer-full"] > 0
    await until(lambda: received)
    assert received[0] == as_bytes(rows(500))[0]


async def test_loss_hits_single_datagrams_and_can_be_changed(rig, hosts):
    hosts.link("a", "b", loss=0.5)
    sender, _, received = await ends(rig, hosts, "a", "b")
    sender.send("receiver", rows(64, 100))  # one GSO send
    hosts.set_loss("a", "b", 0)
    sender.send("receiver", rows(64, 50))
    await until(lambda: received[-64:] == as_bytes(rows(64, 50)))
    assert 0 < len(received) - 64 < 64


@pytest.mark.skipif(bool(netns.available()), reason=str(netns.available()))
def test_hosts_are_removed_after_a_failure():
    with pytest.raises(ZeroDivisionError), netns.Hosts(["a"]) as hosts:
        process = hosts.start("a", ["sleep", "60"])
        assert subprocess.run([*hosts.prefix("a"), "true"]).returncode == 0
        raise ZeroDivisionError
    assert process.poll() is not None
    assert subprocess.run([*hosts.prefix("a"), "true"], capture_output=True).returncode != 0
