"""The byte stream from the sink back to the source."""

import heapq
import random

import pytest

from rrnc_net import limits
from rrnc_net.protocol.endpoint.replies import ReplyReceiver, ReplySender
from rrnc_net.protocol.wire import PeerError, messages
from rrnc_net.protocol.wire.messages import Heard, Offer, Reply


def carry(data, loss, delay, jitter=0.0):
    """Returns what arrived, when the last ACK did, and how many pieces were sent."""
    rng, sender, receiver = random.Random(1), ReplySender(100), ReplyReceiver()
    now, arrived, sent, flying = 0.0, b"", 0, []

    def send(message):
        if rng.random() >= loss:
            at = now + delay + jitter * rng.random()
            heapq.heappush(flying, (at, messages.encode(message)))

    sender.write(data)
    while not sender.idle:
        for reply in sender.poll(now):
            sent += 1
            send(reply)
        now = min(sender.deadline, flying[0][0] if flying else 1e9)
        while flying and flying[0][0] <= now:
            message = messages.decode(heapq.heappop(flying)[1])
            if isinstance(message, Reply):
                arrived += receiver.receive(message)
                send(receiver.heard())
            else:
                sender.handle_heard(now, message)
    return arrived, now, sent


@pytest.mark.parametrize("loss", [0, 0.1, 0.5])
@pytest.mark.parametrize("jitter", [0, 0.05])
def test_it_arrives_whole_and_in_order(loss, jitter):
    data = random.Random(0).randbytes(20_000)
    assert carry(data, loss, 0.02, jitter)[0] == data


def test_a_long_path_carries_a_window_each_round_trip_and_few_copies():
    _, seconds, sent = carry(bytes(100 * 10 * limits.REPLY_WINDOW_PIECES), 0, 1.0)
    assert seconds < 21 and sent < 10 * limits.REPLY_WINDOW_PIECES + 10


def test_neither_end_holds_more_than_a_window():
    with pytest.raises(PeerError):
        ReplyReceiver().receive(Reply(limits.REPLY_WINDOW_PIECES, b"x"))
    sender = ReplySender(1)
    sender.write(bytes(100))
    assert len(sender.poll(0)) == limits.REPLY_WINDOW_PIECES
    sender.handle_heard(0, Heard(0, 2**limits.REPLY_WINDOW_PIECES - 2))
    assert sender.poll(0) == [Reply(0, b"\0")]


def test_an_offer_of_version_1_has_the_released_fields():
    old, new = (messages.encode(Offer(b"i", None, b"k", version)) for version in (1, 2))
    assert (old.hex(), new.hex()) == ("9402c40169c0c4016b", "9502c40169c0c4016b02")
    assert [messages.decode(one).version for one in (old, new)] == [1, 2]
