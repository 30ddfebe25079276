"""The controller alone, on rounds of reports."""

import pytest

from rrnc_net.protocol.congestion.controller import UNDECLARED
from rrnc_net.protocol.congestion.delivery_rate import DeliveryRateController
from rrnc_net.protocol.congestion.rtt import RttEstimator

RATE, ROUND = 100_000, 0.1


@pytest.mark.parametrize(("arriving", "rate"), [(0, RATE), (0.25, RATE / 4)])
def test_a_slower_link_lowers_the_rate_but_an_outage_does_not(arriving, rate):
    controller = DeliveryRateController(UNDECLARED, None, 1500, RttEstimator(ROUND / 2))
    controller.on_app_limited(False)
    for number, share in enumerate([1] * 10 + [arriving] * 4, 1):
        sent = RATE * ROUND
        controller.on_acked(number * ROUND, (number - 1) * ROUND, sent, share * sent)
    assert controller.rate == pytest.approx(rate)


def window_seconds(foreign_queue):
    """Of traffic, on a short link whose reports come 5 ms apart and meet others' queue."""
    rate, path, gap, rtt = 5e6, 0.001, 0.005, RttEstimator(0.001)
    controller = DeliveryRateController(UNDECLARED, None, 1500, rtt)
    controller.on_app_limited(False)
    for number in range(1, 1000):
        now, trip = number * gap, path + foreign_queue * (number > 10)
        controller.on_sent(now, 1500)
        rtt.update(trip)
        controller.on_rtt_sample(now, now - trip, trip)
        controller.on_acked(now, now - trip, rate * gap, rate * gap)
    assert controller.min_rtt == pytest.approx(path + foreign_queue)
    return controller.window(1 << 30) / rate


def test_a_short_foreign_queue_takes_the_place_of_the_slack_and_a_long_one_is_matched():
    assert window_seconds(0.005) < window_seconds(0.0)
    assert window_seconds(0.030) > 0.030 + window_seconds(0.0)
