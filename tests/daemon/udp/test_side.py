import pytest

from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address
from tests.daemon.udp.rig import free_address, linux_only, needs_ipv6, until


@pytest.mark.parametrize(
    ("host", "bind_host"),
    [
        ("127.0.0.1", None),
        pytest.param("::1", "::", marks=needs_ipv6),
        pytest.param("127.0.0.7", "0.0.0.0", marks=linux_only),
    ],
)
async def test_a_reply_comes_from_the_address_that_was_written_to(rig, host, bind_host):
    address, peer = free_address(host), rig.peer("::1" if ":" in host else "127.0.0.1")
    sink, record = await rig.listen(address, bind_host)
    peer.send(address, b"", b"one", b"two")
    await until(lambda: list(record.received.values()) == [[b"one", b"two"]])
    sink.send(next(iter(record.received)), b"reply")
    await until(lambda: peer.received() == [(b"reply", address)])
    assert record.drops == {(None, "empty"): 1}


async def test_the_source_may_start_first_and_accepts_replies_from_anywhere(rig, dns):
    address = free_address()
    source, record = await rig.dial(bob=Address("bob.test", address.port))
    source.send("bob", b"early")
    assert record.drops == {("bob", "unresolved"): 1}
    dns.records["bob.test"] = ["127.0.0.1"]
    await until(lambda: dns.lookups["bob.test"] > 1)
    source.send("bob", b"nobody listens")
    sink = rig.peer(port=address.port)
    await until(sink.received, lambda: source.send("bob", b"offer"))
    rig.peer().send(sink.received()[0][1], b"reply")
    await until(lambda: list(record.received.values()) == [[b"reply"]])


@needs_ipv6
async def test_every_address_is_tried_until_one_answers(rig, dns):
    ipv4 = rig.peer()
    ipv6 = rig.peer("::1", ipv4.address.port)
    dns.records["bob.test"] = ["127.0.0.1", "::1"]
    source, record = await rig.dial(bob=Address("bob.test", ipv4.address.port))
    source.send("bob", b"first")
    await until(lambda: ipv4.received() and ipv6.received())
    ipv6.send(ipv6.received()[0][1], b"reply")
    await until(lambda: record.received)
    source.send("bob", b"second")
    await until(lambda: len(ipv6.received()) == 2)
    assert len(ipv4.received()) == 1


async def test_a_port_in_use_is_named(rig):
    address = rig.peer().address
    with pytest.raises(ConfigError, match=f"port {address.port} is already in use"):
        await rig.listen(address)


async def test_a_failed_send_is_counted_and_does_not_raise(rig):
    source, record = await rig.dial(bob=rig.peer().address)
    source.send("bob", bytes(70000))
    source.close()
    source.send("bob", b"late")
    assert record.drops == {("bob", "too-big"): 1, ("bob", "unreachable"): 1}
