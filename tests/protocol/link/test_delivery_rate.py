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
