"""A far end has a proven identity, and may still be malicious."""

from collections import Counter
from random import Random
from typing import get_args

import pytest

from rrnc_net import limits
from rrnc_net.protocol.stats import TunnelStats
from rrnc_net.protocol.tunnel import frames
from rrnc_net.protocol.tunnel.dispatcher import Dispatcher
from rrnc_net.protocol.tunnel.frames import Closed, Contents, Datagram, Open, Segment
from rrnc_net.protocol.tunnel.multiplexer import Multiplexer
from rrnc_net.protocol.wire import PeerError
from tests.protocol.tunnel.rig import Tunnelled, mesh

WINDOW = limits.FIRST_WINDOW_BYTES


def table(dials=False):
    return Multiplexer(dials, 5000, TunnelStats())


@pytest.mark.parametrize(
    "sent",
    [
        [Open(2 * limits.CONNECTIONS, "echo")],
        [Open(1 << 60, "echo")],
        [Segment(0, WINDOW, False, False, b"x")],
        [Segment(0, 0, True, False, b"x"), Segment(0, 1, False, False, b"x")],
        [Segment(0, 0, False, False, b"xx"), Segment(0, 0, True, False, b"x")],
        [Segment(1, 0, False, False, b"x")],
        [Datagram(0, 1, 0, b"x")],
        [Closed(5)],
    ],
)
def test_frames_that_break_the_rules_are_refused(sent):
    mux = table()
    with pytest.raises(PeerError):
        for frame in sent:
            mux.handle(0, frame)
    assert len(mux.connections) <= limits.CONNECTIONS


def test_a_sink_cannot_open_a_connection():
    with pytest.raises(PeerError):
        table(dials=True).handle(0, Open(0, "echo"))


def test_a_late_copy_of_an_open_does_not_open_again():
    mux = table()
    mux.handle(0, Open(0, "echo"))
    (connection,) = mux.connections.values()
    connection.reset("no")
    assert connection.pull(0, 1000)
    mux.settle(connection)
    mux.handle(0, Open(0, "echo"))
    assert not mux.connections


def test_segments_that_overlap_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "UNREAD_BYTES", 1_000_000)
    mux = table()
    for offset in range(1, 40):
        mux.handle(0, Segment(0, offset, False, False, bytes(60_000)))
        assert mux.commons.unread_bytes <= limits.UNREAD_BYTES
    assert mux.connections[0].failure and not mux.commons.unread_bytes


def test_datagrams_that_nobody_reads_fill_no_more_than_the_pool():
    mux, data = table(), bytes(60_000)
    for number in range(4000):
        mux.handle(0, Datagram(number % 8 * 2 + 1, number, 0, data))
    held = sum(len(one.read()) for one in mux.connections.values()) * len(data)
    assert 0 < held <= limits.TUNNEL_POOL_BYTES + 8 * WINDOW


def test_nonsense_raises_nothing_but_peer_errors_and_what_leaves_always_fits():
    random, outcomes = Random(0), Counter()
    values = {
        int: lambda: random.choice([0, 0, 1, 1, 2, 3, 10, 200, WINDOW, 2**64 - 1]),
        bool: lambda: random.random() < 0.2,
        bytes: lambda: bytes(random.choice([0, 1, 10, 200])),
        str: lambda: random.choice(["", "echo", "\u2603\n" * 200]),
    }
    for run in range(400):
        mux = table(dials=run % 2)
        dispatcher = Dispatcher(mux, 300, 6000)
        for kind in (0, 1) * (run % 2):
            mux.add(kind).open("echo")
        for now in range(12):
            kind = random.choice(get_args(frames.Frame))
            frame = kind(*(values[one]() for one in kind.__annotations__.values()))
            parcel = bytearray(frames.encode(Contents(values[int](), [values[int]()], [frame])))
            if random.random() < 0.2:
                parcel[random.randrange(len(parcel))] = random.randrange(256)
            try:
                dispatcher.receive(now, bytes(parcel))
                outcomes["taken"] += 1
            except PeerError as error:
                outcomes[error.args[0]] += 1
            for one in list(mux.commons.news) if random.random() < 0.3 else ():
                one.reset(one.failure or "")
            assert all(len(note) <= 300 for note, _ in dispatcher.notes(now, 1e6))
            assert dispatcher.cut(now, 6000)[0].length <= 6000
    assert min(outcomes[one] for one in ("taken", "malformed", "out-of-range")) > 50


def test_a_far_end_that_breaks_the_rules_loses_its_session_and_may_begin_another():
    net = Tunnelled(mesh([1]))
    net.round_trip(client := net.open())
    net.ends["source", "sink"].source.send_note(net.now, b"\xc1", interactive=True)
    net.poll()
    net.until(lambda: client.failure, within=1)
    assert "source has broken the tunnel's protocol" in client.failure
    assert net.round_trip(net.open()) < 1
