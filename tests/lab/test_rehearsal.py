"""The honest flow, and what a rehearsal measures and blames."""

from dataclasses import replace

import pytest

from rrnc_net.lab.rehearsal import DEAD, Conditions, Scenario, honest_flows, rehearse, undeclared
from rrnc_net.lab.rehearsal.causes import causes
from rrnc_net.lab.simulator import Traffic
from rrnc_net.network.shapes import butterfly, from_links, layered

MBIT = 1_000_000


def small(widths):
    return layered(widths, rate=MBIT, generation_size=8)


def blamed(outcome):
    return dict(causes(outcome))


@pytest.fixture(scope="module")
def plain():
    return rehearse(small([1]), seconds=3)


def test_the_honest_flow_avoids_bad_relays_and_counts_true_rates_after_loss():
    links = {("r3", "sink"): Conditions(rate=MBIT / 2, loss=0.1)}
    assert honest_flows(small([4]), Scenario(links)) == {"sink": 3_450_000}
    scenario = Scenario(links, {"r1": "pollute", "r2": DEAD})
    assert honest_flows(small([4]), scenario) == {"sink": 1_450_000}
    assert honest_flows(*undeclared(small([4]), scenario)) == {"sink": 1_450_000}


def test_each_sink_has_its_own_flow():
    flows = honest_flows(butterfly(MBIT), Scenario(attacks={"r1": DEAD}))
    assert flows == {"sink1": MBIT, "sink2": MBIT}
    flows = honest_flows(butterfly(MBIT), Scenario({("r4", "sink2"): Conditions(loss=1)}))
    assert flows == {"sink1": 2 * MBIT, "sink2": MBIT}


def test_a_trace_counts_at_its_mean_over_the_seconds_measured():
    scenario = Scenario(others=Conditions(trace=(100,) * 10 + (300,) * 10))
    flows = [honest_flows(small([]), scenario, seconds)["sink"] for seconds in (None, range(3, 4))]
    assert flows == [200_000, 300_000]


def test_a_clean_chain_is_held_back_only_by_its_links(plain):
    assert plain.steady == range(1, 3)
    assert 0.7 < plain.share < 0.95
    assert plain.goodput() < plain.carried(("r1", "sink")) <= plain.capacity(("r1", "sink")) == MBIT
    assert sum(plain.carried_by_second["r1", "sink"][1:]) == plain.links["r1", "sink"].carried_bytes
    assert 0 < plain.carried(("sink", "r1")) < MBIT / 10
    assert blamed(plain).keys() == {"full-links", "overhead"}


def test_a_narrow_lossy_link_is_named():
    narrow = Conditions(rate=MBIT / 2, loss=0.1)
    found = blamed(rehearse(small([1]), Scenario({("r1", "sink"): narrow}), seconds=3))
    assert "r1 -> sink (1 Mbit/s, really 500 kbit/s)" in found["wrong-rates"]
    assert "r1 -> sink (10%)" in found["loss"]
    assert "source" not in found["wrong-rates"] + found["loss"]


def test_junk_reaches_the_sink_and_a_dead_relay_sends_nothing():
    outcome = rehearse(small([4]), Scenario(attacks={"r1": "pollute", "r2": DEAD}), seconds=2)
    assert outcome.goodput() > 0 == outcome.carried(("r2", "sink"))
    assert outcome.counted("sink", "polluted_packets", "r1") > 0
    assert {"pollution", "dead-relays", "malicious-relays"} <= blamed(outcome).keys()


def test_a_cut_off_sink_has_its_failure_reported():
    outcome = rehearse(small([1]), Scenario(attacks={"r1": DEAD}), seconds=40)
    assert outcome.share == 0
    assert list(blamed(outcome)) == ["no-honest-path", "failed", "dead-relays"]
    assert outcome.failures == {"sink": "no progress for 30 s"}


def test_a_cut_off_sink_is_blamed_for_holding_up_the_others():
    network = from_links([("s", "t1", MBIT), ("s", "t2", MBIT)])
    outcome = rehearse(network, Scenario({("s", "t2"): Conditions(loss=1)}), seconds=10)
    assert outcome.bytes_by_second["t1"][-2:] == [0, 0]
    assert "the others soon stall" in blamed(outcome)["no-honest-path"]


def test_a_low_declared_rate_is_blamed_only_where_it_binds():
    fast = Conditions(rate=2 * MBIT)
    found = blamed(rehearse(small([1]), Scenario(others=fast), seconds=3))
    assert "r1 -> sink (1 Mbit/s, really 2 Mbit/s)" in found["low-rates"]
    scenario = Scenario({("source", "r1"): fast}, {"r1": "pollute"})
    found = blamed(rehearse(small([2]), scenario, seconds=6))
    assert found.keys().isdisjoint({"low-rates", "wrong-rates"})


def test_a_slow_link_asks_for_a_run_that_is_long_enough():
    network = layered([1], rate=32_000)
    found = blamed(rehearse(network))
    assert next(iter(found)) == "too-short" and "long-queues" not in found
    seconds = int(found["too-short"].split()[-1].rstrip("."))
    assert "too-short" not in blamed(rehearse(network, seconds=seconds))
    assert blamed(rehearse(network, seconds=3)).keys() == {"too-short", "full-links"}


def test_a_start_within_the_measured_seconds_is_named():
    found = blamed(rehearse(small([]), Scenario(side_delay=1), seconds=8))
    assert "late-start" in found


def test_stages_are_not_blamed_while_the_links_are_full(plain):
    sink = plain.earlier_stats["sink"]
    earlier = {**plain.earlier_stats, "sink": replace(sink, stages=sink.stages - 1000)}
    found = blamed(replace(plain, bytes_by_second={"sink": [25_000] * 3}, earlier_stats=earlier))
    assert found.keys() == {"full-links", "waste"} and "Only 20%" in found["waste"]


def test_idle_links_queues_and_repeated_stages_are_blamed(plain):
    traffic = Traffic(250_000, 100_000, 0, 25_000)
    traffic.waits[900] = 1
    sink = plain.earlier_stats["sink"]
    slow = replace(
        plain,
        bytes_by_second={"sink": [1000] * 3},
        links=dict.fromkeys(plain.links, traffic),
        earlier_stats={**plain.earlier_stats, "sink": replace(sink, stages=sink.stages - 1000)},
    )
    found = blamed(slow)
    assert "40% of the honest flow" in found["idle-links"] and "many-stages" in found
    assert "(20%)" in found["queue-drops"] and "(0.90 s)" in found["long-queues"]


def test_an_outage_is_a_stall():
    outage = Conditions(trace=(1000,) * 10 + (0,) * 20 + (1000,) * 10)
    found = blamed(rehearse(small([]), Scenario(others=outage), seconds=4))
    assert "nothing in 2 of the seconds" in found["stalls"]


def test_a_scenario_for_another_network_is_refused():
    with pytest.raises(ValueError, match="no link sink -> r1"):
        rehearse(small([1]), Scenario({("sink", "r1"): Conditions()}))
