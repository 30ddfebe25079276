import asyncio
import socket
import subprocess
import sys

import pytest

from rrnc_net.daemon.udp import binding, names, quirks, silence
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address
from tests.daemon.udp.rig import free_address, linux_only, needs_ipv6, rows, until, warnings

pytestmark = linux_only  # elsewhere, 127.0.0.2 is no local address


async def test_a_name_that_resolves_late(rig, dns, logs):
    peer = rig.peer()
    port, record = await rig.port(free_address(), peer=Address("peer.test", peer.address.port))
    port.send("peer", rows(3))
    assert record.drops == {("peer", "unresolved"): 3}
    await until(lambda: dns.lookups["peer.test"] >= 3)
    dns.records["peer.test"] = ["127.0.0.1"]
    await until(peer.received, lambda: port.send("peer", rows(1)))
    assert len(warnings(logs, "does not resolve")) == 1


@pytest.mark.parametrize("sign", ["stranger", "icmp", "silence"])
async def test_a_neighbour_that_moves_is_followed(rig, dns, monkeypatch, sign):
    address, new = free_address(), rig.peer("127.0.0.3")
    dns.records["peer.test"] = ["127.0.0.2"]
    monkeypatch.setattr(silence, "SILENT_SECONDS", 0.01 if sign == "silence" else 3600)
    if sign == "silence":
        rig.peer("127.0.0.2", new.address.port)
    port, record = await rig.port(address, peer=Address("peer.test", new.address.port))
    dns.records["peer.test"] = ["127.0.0.3"]
    if sign == "stranger":
        await until(lambda: record.received["peer"], lambda: new.send(address, b"moved"))
    await until(new.received, lambda: port.send("peer", rows(1)))
    assert new.received()[0][1] == address


async def test_an_address_outlasts_a_resolver_outage(rig, dns, logs, monkeypatch):
    monkeypatch.setattr(silence, "SILENT_SECONDS", 0)
    peer = rig.peer()
    dns.records["peer.test"] = ["127.0.0.1"]
    port, _ = await rig.port(free_address(), peer=Address("peer.test", peer.address.port))
    dns.records.clear()
    await until(lambda: warnings(logs, "does not resolve"), lambda: port.send("peer", rows(1)))
    port.send("peer", rows(1, 5))
    await until(lambda: len(peer.received()[-1][0]) == 5)


@needs_ipv6
async def test_a_neighbour_may_use_any_of_its_addresses(rig, dns):
    own, theirs = free_address("own.test"), free_address("peer.test")
    dns.records = {"own.test": ["::1", "127.0.0.1"], "peer.test": ["::1", "127.0.0.2", "127.0.0.3"]}
    port, record = await rig.port(own, peer=theirs)
    ipv6 = rig.peer("::1", theirs.port)
    await until(ipv6.received, lambda: port.send("peer", rows(1)))
    ipv4 = rig.peer("127.0.0.3", theirs.port)
    ipv4.send(Address("127.0.0.1", own.port), b"here now")
    await until(lambda: record.received["peer"])
    port.send("peer", rows(1))
    await until(ipv4.received)


async def test_a_name_cannot_take_another_neighbours_address(rig, dns, logs):
    address, honest = free_address(), rig.peer("127.0.0.2")
    shared = honest.address.port
    dns.records = {"honest.test": ["127.0.0.2"], "thief.test": ["127.0.0.3"]}
    port, record = await rig.port(
        address, honest=Address("honest.test", shared), thief=Address("thief.test", shared)
    )
    dns.records["thief.test"] = ["127.0.0.2"]
    await until(lambda: record.drops["thief", "unresolved"], lambda: port.send("thief", rows(1)))
    honest.send(address, b"mine")
    await until(lambda: record.received == {"honest": [b"mine"]})
    assert not honest.received()


async def test_a_flood_of_strangers_is_no_flood_of_lookups(rig, dns, monkeypatch):
    monkeypatch.setattr("rrnc_net.daemon.udp.names.HURRIED_SECONDS", 600)
    address, stranger = free_address(), rig.peer("127.0.0.3")
    dns.records["peer.test"] = ["127.0.0.2"]
    _, record = await rig.port(address, peer=Address("peer.test", stranger.address.port))
    stranger.send(address, *[b"junk"] * 40)
    await until(lambda: record.drops[None, "stranger"] == 40)
    assert dns.lookups == {"peer.test": 1}


async def test_an_unresolved_own_name_listens_everywhere(rig, logs):
    own, peer = free_address("own.test"), rig.peer()
    port, record = await rig.port(own, peer=peer.address)
    known_as = Address("127.0.0.5", own.port)
    peer.send(known_as, b"hello")
    await until(lambda: record.received["peer"] == [b"hello"])
    port.send("peer", rows(1))
    await until(peer.received)
    assert peer.received()[0][1] == known_as
    assert any("listening on all addresses" in line["event"] for line in logs)


async def test_a_node_follows_its_own_name(rig, dns, monkeypatch):
    monkeypatch.setattr(silence, "SILENT_SECONDS", 0)
    own, peer = free_address("own.test"), rig.peer()
    dns.records["own.test"] = ["127.0.0.2"]
    port, _ = await rig.port(own, peer=peer.address)
    dns.records["own.test"] = ["127.0.0.3"]
    await until(
        lambda: {sender.host for _, sender in peer.received()} == {"127.0.0.2", "127.0.0.3"},
        lambda: port.send("peer", rows(1)),
    )


@pytest.mark.parametrize("first", ["address", "name"])
async def test_a_node_that_only_listens_follows_its_own_name(rig, dns, logs, monkeypatch, first):
    monkeypatch.setattr(names, "OWN_SETTLED_SECONDS", 0.01)
    monkeypatch.setattr(binding, "CHECK_SECONDS", 0.01)
    absent = {"127.0.0.3"} if first == "name" else set()
    monkeypatch.setattr(quirks, "is_local", lambda host: str(host) not in absent)
    own, peer = free_address("own.test"), rig.peer()
    dns.records["own.test"] = ["127.0.0.2"]
    _, record = await rig.port(own, peer=peer.address)
    dns.records["own.test"] = ["127.0.0.3"]
    if absent:
        await until(lambda: warnings(logs, "cannot follow"))
        await asyncio.sleep(0.05)
        absent.clear()
    await until(lambda: record.received, lambda: peer.send(Address("127.0.0.3", own.port), b"hi"))


@pytest.mark.parametrize(("bind", "source"), [("0.0.0.0", "127.0.0.2"), ("127.0.0.3", "127.0.0.3")])
async def test_bind_overrides_the_own_address(rig, bind, source):
    peer, bound = rig.peer(), free_address(bind)
    port, _ = await rig.port(free_address("127.0.0.2"), bind=bound, peer=peer.address)
    port.send("peer", rows(1))
    await until(peer.received)
    assert peer.received()[0][1] == Address(source, bound.port)


async def test_a_bind_name_must_resolve(rig):
    with pytest.raises(ConfigError, match=r"--bind: 'typo\.test' does not resolve"):
        await rig.port(free_address(), bind=Address("typo.test", 0))


async def test_a_kernel_without_ipv6(rig, dns, monkeypatch):
    class Ipv4Only(socket.socket):
        def __init__(self, family, *arguments):
            if family == socket.AF_INET6:
                raise OSError(97, "Address family not supported by protocol")
            super().__init__(family, *arguments)

    peer = rig.peer()
    dns.records["peer.test"] = ["::1", "127.0.0.1"]
    both = Address("peer.test", peer.address.port)
    with monkeypatch.context() as patch:
        patch.setattr(socket, "socket", Ipv4Only)
        port, record = await rig.port(free_address("localhost"), peer=both, v6=Address("::1", 9))
        side, _ = await rig.dial(peer=both)
    port.send("peer", rows(1))
    port.send("v6", rows(2))
    side.send("peer", b"side")
    await until(lambda: len(peer.received()) == 2)
    assert record.drops == {("v6", "unreachable"): 2}


async def test_closing_stops_the_lookups(rig, dns):
    port, _ = await rig.port(free_address(), peer=Address("peer.test", 9))
    port.close()
    await asyncio.sleep(0.05)
    assert dns.lookups == {"peer.test": 1}


def test_a_hung_resolver_blocks_neither_start_nor_exit():
    program = f"""
import asyncio, socket, threading
from rrnc_net.daemon.udp import Port, names
from rrnc_net.network.model import Address

asked = threading.Event()
socket.getaddrinfo = lambda *_, **__: (asked.set(), threading.Event().wait())
names.START_SECONDS = 0.01

async def main():
    own, peers = {free_address()!r}, dict(peer=Address("hung.test", 9))
    port = await Port.open(own, peers, print, print, max_datagram=100)
    assert asked.wait(20)
    port.close()

asyncio.run(main())
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0
