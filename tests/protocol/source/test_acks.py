from types import SimpleNamespace

import pytest

from rrnc_net.protocol.source.acks import AckTracker

ROWS, RTT = 64, 0.1


def new_tracker():
    return AckTracker(SimpleNamespace(shown_rate=0.0, longest_silence=15.0), 0, ROWS, 1e6)


def acknowledge(tracker, now, base):
    tracker.take_status(now, tracker.status._replace(serial=base, base=base))


def after_a_timeout(size):
    """Generation 0 arrives, 1 to 4 go unanswered, and 1 gets a further stage of this size."""
    tracker = new_tracker()
    for number in range(5):
        tracker.begin(number / 100, number, 1000, ROWS, 1)
        tracker.sent(number / 100, number, 0, ROWS)
    acknowledge(tracker, RTT, base=1)
    now, number = tracker.next_timeout()
    assert number == 1
    tracker.time_out(now, tracker.unacked[1])
    tracker.sent(now, 1, 1, size)
    return tracker, now


def test_stages_that_were_lost_together_time_out_together():
    tracker, now = after_a_timeout(ROWS + 1)
    acknowledge(tracker, now + 1.5 * RTT, base=2)
    assert tracker.next_timeout()[0] <= now + RTT
    assert tracker.rtt.smoothed == pytest.approx(RTT)


@pytest.mark.parametrize(("size", "delay"), [(2, 1.5 * RTT), (ROWS + 1, RTT / 2)])
def test_an_ack_that_only_the_earlier_stage_explains_shows_a_long_queue(size, delay):
    tracker, now = after_a_timeout(size)
    acknowledge(tracker, now + delay, base=2)
    assert tracker.next_timeout()[0] > now + delay + RTT
    assert tracker.rtt.smoothed > 1.2 * RTT


@pytest.mark.parametrize("span", [1, 5])
def test_a_jumbo_generation_is_stuck_if_its_probe_cannot_leave(span):
    tracker = new_tracker()
    tracker.begin(0.0, 0, 1000, ROWS, span)
    tracker.sent(0.0, 0, 0, ROWS)
    timeout, _ = tracker.next_timeout()
    tracker.time_out(timeout, tracker.unacked[0])
    assert not tracker.is_stuck_on_jumbo(1.5 * timeout, True)
    assert tracker.is_stuck_on_jumbo(2.5 * timeout, True) == (span > 1)


def test_an_answer_after_an_outage_does_not_put_the_next_probe_past_the_transfers_timeout():
    tracker = new_tracker()
    for number in range(2):
        tracker.begin(0.0, number, 1000, ROWS, 1)
        tracker.sent(0.0, number, 0, ROWS)
    acknowledge(tracker, 12.0, base=1)
    assert tracker.rtt.smoothed == 12.0
    assert tracker.next_timeout() == (27.0, 1)


@pytest.mark.parametrize(("span", "stuck"), [(1, False), (16, True)])
def test_a_jumbo_generation_is_given_up_before_the_sink_times_out(span, stuck):
    tracker = new_tracker()
    tracker.begin(0.0, 0, 1000, ROWS, span)
    tracker.sent(0.0, 0, 0, ROWS)
    tracker.sent(14.0, 0, 1, ROWS)
    assert not tracker.is_stuck_on_jumbo(14.9, links_bear_them=True)
    assert tracker.is_stuck_on_jumbo(15.1, links_bear_them=True) == stuck
