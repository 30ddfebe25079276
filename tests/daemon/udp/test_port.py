import asyncio
import errno
import socket
import time
from types import SimpleNamespace

import pytest

from rrnc_net import limits
from rrnc_net.daemon.udp import batches, inbox, polling, quirks
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address
from tests.daemon.udp.rig import (
    LONGEST,
    as_bytes,
    free_address,
    linux_only,
    needs_ipv6,
    rows,
    until,
    warnings,
)


@pytest.fixture
def stock_buffers(monkeypatch):
    monkeypatch.setattr(limits, "SOCKET_BUFFER_BYTES", 208 * limits.KIB)


async def pair(rig, host="127.0.0.1"):
    here, there = free_address(host), free_address(host)
    sender, _ = await rig.port(here, receiver=there)
    _, record = await rig.port(there, sender=here)
    return sender, record


async def with_peer(rig):
    address, peer = free_address(), rig.peer()
    return (address, peer, *await rig.port(address, peer=peer.address))


async def test_datagrams_of_one_length_are_joined_in_order(rig, offload):
    sender, record = await pair(rig)
    sent = [rows(50), rows(1, seed=1), rows(9, seed=2), rows(70, 33), rows(4, 200)[:, ::2]]
    for batch in sent:
        sender.send("receiver", batch)
    await until(lambda: len(record.received["sender"]) == 134)
    assert record.received["sender"] == as_bytes(*sent)
    assert record.shapes == [(60, LONGEST), (70, 33), (4, 100)]
    assert not record.drops


@pytest.mark.parametrize("host", ["localhost", pytest.param("::1", marks=needs_ipv6)])
async def test_other_loopback_addresses_need_no_resolver(rig, dns, host):
    sender, record = await pair(rig, host)
    sender.send("receiver", rows(50))
    await until(lambda: record.received["sender"] == as_bytes(rows(50)))
    assert not dns.lookups


async def test_empty_and_oversized_datagrams_are_counted(rig, offload):
    address, peer, port, record = await with_peer(rig)
    peer.send(address, b"ab", b"", bytes(LONGEST + 1), bytes(9000), b"cd")
    port.send("peer", rows(3, LONGEST + 1))
    await until(lambda: record.received["peer"] == [b"ab", b"cd"])
    assert record.drops == {("peer", "empty"): 1, ("peer", "oversized"): 2, ("peer", "too-big"): 3}


@linux_only
async def test_a_gro_batch_may_end_in_a_shorter_datagram(rig, offload):
    address, peer, _, record = await with_peer(rig)
    for stride, data in ((4, b"aaaabbbbcc"), (2000, bytes(4000) + b"dd")):
        peer.sock.setsockopt(socket.IPPROTO_UDP, quirks.UDP_SEGMENT, stride)
        peer.send(address, data)
    await until(lambda: record.received["peer"] == [b"aaaa", b"bbbb", b"cc", b"dd"])
    assert record.drops == {("peer", "oversized"): 2}


@linux_only
async def test_a_gso_send_holds_45_datagrams_unless_offload_is_off(rig, offload):
    _, peer, port, _ = await with_peer(rig)
    peer.sock.setsockopt(socket.IPPROTO_UDP, quirks.UDP_GRO, 1)
    port.send("peer", rows(100))
    await until(lambda: b"".join(data for data, _ in peer.received()) == rows(100).tobytes())
    sizes = [len(data) // LONGEST for data, _ in peer.received()]
    assert sizes == ([45, 45, 9, 1] if offload == "on" else [1] * 100)  # the last probes the MTU


@linux_only
@pytest.mark.parametrize("code", [errno.EIO, errno.EINVAL, errno.EMSGSIZE])
async def test_a_failed_gso_send_is_repeated_singly(rig, monkeypatch, code):
    failures = []

    def send(sock, batch, segments, real=batches.send):
        if segments > 1:
            failures.append(code)
            raise OSError(code, "GSO")
        return real(sock, batch, segments)

    monkeypatch.setenv("RRNC_OFFLOAD", "on")
    monkeypatch.setattr(batches, "send", send)
    monkeypatch.setattr("rrnc_net.daemon.udp.path.GSO_RETRY_SECONDS", 3600)
    sender, record = await pair(rig)
    sender.send("receiver", rows(50))
    sender.send("receiver", rows(5))
    await until(lambda: record.received["sender"] == as_bytes(rows(50), rows(5)))
    assert failures == [code]


@linux_only
async def test_gso_is_used_again_after_a_passing_error(rig, monkeypatch):
    segmented = []

    def send(sock, batch, segments, real=batches.send):
        if segments > 1:
            segmented.append(segments)
            if len(segmented) == 1:
                raise OSError(errno.EINVAL, "GSO")
        return real(sock, batch, segments)

    monkeypatch.setenv("RRNC_OFFLOAD", "on")
    monkeypatch.setattr(batches, "send", send)
    monkeypatch.setattr("rrnc_net.daemon.udp.path.GSO_RETRY_SECONDS", 0.01)
    sender, record = await pair(rig)
    await until(lambda: len(segmented) > 1, lambda: sender.send("receiver", rows(5)))
    await until(lambda: record.received["sender"][:10] == as_bytes(rows(5), rows(5)))


async def test_a_neighbour_that_stays_silent_is_named_once(rig, logs, monkeypatch):
    monkeypatch.setattr("rrnc_net.daemon.udp.silence.SILENT_SECONDS", 0)
    address, peer, port, record = await with_peer(rig)
    for answers in range(1, 5):  # each answer ends the count
        for _ in range(8):
            port.send("peer", rows(1, 20))
        peer.send(address, b"here")
        await until(lambda n=answers: len(record.received["peer"]) == n)
    assert not warnings(logs, "silent")
    for _ in range(40):
        port.send("peer", rows(1, 20))
    (line,) = warnings(logs, "neighbour is silent")
    assert (line["address"], line["own_port"]) == (str(peer.address), address.port)


@linux_only
async def test_strangers_are_counted_and_get_no_reply(rig, logs):
    address, peer, _, record = await with_peer(rig)
    stranger = rig.peer()
    stranger.sock.connect((address.host, address.port))  # so that ICMP would raise
    stranger.send(address, *[b"junk"] * 40)
    peer.send(address, b"real")
    await until(lambda: record.drops[None, "stranger"] == 40)
    assert record.received == {"peer": [b"real"]}
    assert not stranger.received()
    assert len(warnings(logs, str(stranger.address))) == 1


@pytest.mark.parametrize("bind", [None, Address("0.0.0.0", 0)])
async def test_a_second_daemon_on_the_port_is_refused(rig, bind):
    address, peer, _, record = await with_peer(rig)
    with pytest.raises(ConfigError, match=f"port {address.port} is already in use"):
        await rig.port(address, bind=bind, peer=peer.address)
    peer.send(address, b"still mine")
    await until(lambda: record.received["peer"] == [b"still mine"])


async def test_closing_from_the_callback_ends_the_turn_and_frees_the_port(rig):
    address, peer, port, record = await with_peer(rig)
    record.after_batch = lambda _: port.close()
    peer.send(address, b"a", b"bb")
    await until(lambda: record.shapes)
    port.send("peer", rows(2))
    assert record.received["peer"] == [b"a"]
    assert record.drops == {("peer", "unreachable"): 2}
    assert rig.peer(port=address.port).address == address


async def test_icmp_errors_do_not_silence_a_reader(rig, offload):
    address, absent = free_address(), free_address()
    port, record = await rig.port(address, peer=absent)
    await until(
        lambda: record.drops["peer", "unreachable"] >= 3, lambda: port.send("peer", rows(1))
    )
    rig.peer(port=absent.port).send(address, b"up")
    await until(lambda: record.received["peer"] == [b"up"])


async def test_nor_does_an_icmp_error_that_a_send_consumes(rig, implementation):
    address, absent, trigger = free_address(), free_address(), rig.peer()
    port, record = await rig.port(address, trigger=trigger.address, peer=absent)
    late = []

    def come_up_and_forward(_):
        if not late:
            late.append(rig.peer(port=absent.port))
            port.send("peer", rows(1))

    record.after_batch = come_up_and_forward
    await asyncio.sleep(0.01)
    # The loop polls both events at once, and the first one's handler takes the second's error.
    trigger.send(address, b"go")
    port.send("peer", rows(1, 10))
    await until(lambda: late and late[0].received())
    late[0].send(address, b"up")
    await until(lambda: record.received["peer"] == [b"up"])


@linux_only
async def test_a_flooder_overflows_only_its_own_queue(rig, stock_buffers):
    address, flooder, honest = free_address(), rig.peer(), rig.peer()
    port, record = await rig.port(address, flooder=flooder.address, honest=honest.address)
    fits = as_bytes(rows(port.receive_buffer_bytes // LONGEST))
    flooder.send(address, *as_bytes(rows(1000)))
    honest.send(address, *fits)
    await until(lambda: record.received["honest"] == fits)
    lost = ("flooder", "receive-buffer-full")
    await until(lambda: len(record.received["flooder"]) + record.drops[lost] == 1000)
    assert len(fits) < len(record.received["flooder"]) < 2 * len(fits)


async def test_capped_buffers_give_one_warning_that_names_the_sysctl(rig, logs, monkeypatch):
    monkeypatch.setattr(limits, "SOCKET_BUFFER_BYTES", 1 << 30)
    port, _ = await rig.port(free_address(), a=free_address(), b=free_address())
    assert len(warnings(logs, quirks.BUFFER_SYSCTLS[0])) == 1
    assert port.receive_buffer_bytes < 1 << 30


async def test_a_turn_is_bounded_even_for_tiny_datagrams(rig, offload, monkeypatch):
    monkeypatch.setattr(limits, "READ_BYTES", 128 * limits.KIB)
    address, peer, _, record = await with_peer(rig)
    peer.send(address, *[b"x"] * 200)
    await until(lambda: len(record.received["peer"]) == 200)
    assert max(count for count, _ in record.shapes) * LONGEST <= limits.READ_BYTES


async def test_a_costly_neighbour_gets_smaller_turns(rig):
    address, peer, _, record = await with_peer(rig)
    record.after_batch = lambda _: time.sleep(2 * inbox.TURN_SECONDS)
    for _ in range(8):
        expected = len(record.received["peer"]) + 16
        peer.send(address, *[b"x"] * 16)
        await until(lambda: len(record.received["peer"]) == expected)  # noqa: B023
    assert record.shapes[0][0] == 16
    assert record.shapes[-1][0] <= inbox.SMALLEST_TURN_DATAGRAMS


@pytest.mark.parametrize(("delay", "settles_at"), [(0, 0.002), (0.004, 0.004), (1, 0.008)])
async def test_cheap_polls_grow_rarer_only_for_traffic_that_can_wait(
    monkeypatch, delay, settles_at
):
    clock = SimpleNamespace(perf_counter=lambda: poller._due_at + 0.0005)
    poller = polling.Poller(limits.SOCKET_BUFFER_BYTES, None, lambda: None)
    monkeypatch.setattr(polling, "time", clock)
    poller.harmless_delay = lambda: delay
    for _ in range(30):
        poller._poll()
    assert poller._interval == pytest.approx(settles_at, rel=0.06)
    poller.harmless_delay = lambda: 0
    poller._poll()
    assert poller._interval == 0.002


async def test_a_trickle_is_coalesced_and_an_idle_port_is_left_alone(rig, monkeypatch):
    reads = []

    def receive(*arguments, real=batches.receive):
        reads.append(real(*arguments))
        return reads[-1]

    monkeypatch.setattr(batches, "receive", receive)
    monkeypatch.setattr(polling, "time", SimpleNamespace(perf_counter=float))  # however loaded
    address, peer, port, record = await with_peer(rig)
    sent = 0
    # A reader that was never paused would see each datagram alone.
    while all(count < 5 for count, _ in record.shapes):
        assert sent < 5000
        peer.send(address, b"x")
        sent += 1
        await asyncio.sleep(0)
        await asyncio.sleep(0)
    await until(lambda: len(record.received["peer"]) == sent)
    await until(lambda: not port.poller.running)
    reads.clear()
    await asyncio.sleep(0.02)
    assert not reads
    peer.send(address, b"again")
    await until(lambda: record.received["peer"][-1] == b"again")
