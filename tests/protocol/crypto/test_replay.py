import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrnc_net import limits
from rrnc_net.protocol.crypto.keys import End
from rrnc_net.protocol.crypto.replay import ReplayWindow
from rrnc_net.protocol.crypto.sealing import Session, parse_envelope
from rrnc_net.protocol.wire import PeerError
from rrnc_net.protocol.wire.messages import Ping

SPAN = limits.REPLAY_WINDOW_MESSAGES


@given(st.lists(st.sampled_from([0, 1, 2, 3, SPAN - 1, SPAN, SPAN + 1, SPAN + 2, 3 * SPAN, 2**95])))
def test_the_window_agrees_with_a_set(numbers):
    window, seen = ReplayWindow(), set()
    for number in numbers:
        new = number not in seen and number > max(seen, default=0) - SPAN
        assert window.is_new(number) == new
        if new:
            window.mark(number)
            seen.add(number)


def ends():
    return [Session(bytes(32), "sink", end, bytes(16), bytes(16)) for end in End]


def test_each_message_opens_once_in_any_order():
    source, sink = ends()
    envelopes = [parse_envelope(source.seal(Ping(number))) for number in range(3)]
    for number in 1, 0, 2:
        assert sink.open(envelopes[number]) == Ping(number)
    for envelope in envelopes:
        with pytest.raises(PeerError, match="replayed"):
            sink.open(envelope)


def test_a_forged_number_does_not_move_the_window():
    source, sink = ends()
    envelope = parse_envelope(source.seal(Ping(0)))
    with pytest.raises(PeerError, match="stale-session"):
        sink.open(envelope._replace(nonce=b"\xff" * 12))
    assert sink.open(envelope) == Ping(0)
