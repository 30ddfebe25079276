"""However long the trouble has lasted, the source notices its end soon."""

import pytest

from rrnc_net.lab.simulator import Simulation
from rrnc_net.protocol.source.pace import Pace
from tests.attacks.rig import DATA, attacked, small


@pytest.mark.parametrize("seconds", [19, 20, 21])
def test_a_sink_that_starts_late(seconds):
    simulation = Simulation(small([1]))
    simulation.kill("sink")
    run = simulation.send(b"x")
    simulation.advance(seconds)
    simulation.start("sink")
    simulation.advance(0.6)
    assert run.delivered


@pytest.mark.parametrize("seconds", [20, 23, 26])
def test_a_relay_that_stops_dropping(seconds):
    simulation = attacked(small([1]), {"r1": "drop"})
    simulation.send(DATA[:100])
    simulation.advance(seconds)
    assert simulation.attacks.pop("r1").counts["dropped"]
    simulation.start("r1")
    simulation.advance(2.5)
    assert simulation.run.delivered


def test_no_sink_can_halve_the_pace_without_end():
    pace = Pace(small([1]))
    pace._found, pace.in_flight = 1e6, 1
    for moment in range(40):
        pace.on_swamped(moment, moment)
    pace.on_stage(40, 4000)
    assert 40 < pace.next_stage_at < 41
