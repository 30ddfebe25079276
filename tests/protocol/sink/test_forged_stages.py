"""Every sink knows the transfer key, so with a relay's help it can tag stages for another sink."""

from random import Random

import pytest

from rrnc_net import limits
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.header import HEADERS
from rrnc_net.protocol.wire import Group, Kind
from tests.attacks.rig import DATA, attacked, both_models, files, small


def forge(simulation, generation, stage, width):
    """Hand sink2 one packet from r1, tagged with the keys of sink1."""
    keys = simulation.machines["sink1"].user._transfer.window._keys
    group = keys.name_stage(generation, stage, Group(Kind.LONG, 1, 8, 0, b"", width))
    batch = simulation.machines["r1"].links.senders["sink2"].stamp(group, 1, 1)
    batch[:, HEADERS[1].size :] = list(Random(stage).randbytes(width))
    simulation.machines["sink2"].handle_batch(simulation.now, "r1", batch)
    simulation.poll("sink2")


def begun(simulation):
    run = simulation.send(DATA)
    simulation.advance(5, until=lambda: all(disk.partial for disk in simulation.disks.values()))
    return run


def finishing_time(simulation, run):
    simulation.advance(60, until=lambda: run.finished_at is not None)
    assert run.delivered and files(simulation, "sink2") == [DATA]
    return run.finished_at


@both_models
@pytest.mark.parametrize("ahead", [True, False], ids=["before the hash", "after it"])
def test_a_packet_of_another_width_does_not_settle_the_shape(model, ahead):
    simulation = Simulation(small([1], model, sinks=2), timeout=5)
    run = begun(simulation)
    window = simulation.machines["sink2"].user._transfer.window
    simulation.advance(0.1 if ahead else 5, until=lambda: ahead or 3 in window._open)
    forge(simulation, 3, 0, 40)
    assert finishing_time(simulation, run) < 1
    assert simulation.machines["sink2"].stats.links["r1"].drops["out-of-range"] == 1


@both_models
def test_the_highest_stage_number_does_not_silence_a_sinks_needs(model):
    times = []
    for forged in False, True:
        simulation = attacked(small([2], model, sinks=2), {"r2": "drop"})
        run = begun(simulation)
        for generation in range(6 * forged):
            forge(simulation, generation, limits.STAGES, 480)
        times.append(finishing_time(simulation, run))
        assert bool(simulation.machines["sink2"].stats.links["r1"].polluted_packets) == forged
    assert times[1] < times[0] + 0.17  # well under the shortest timeout


def test_forged_stages_are_remembered_within_a_cap():
    simulation = Simulation(small([1], sinks=2))
    run = begun(simulation)
    for stage in range(100, 100 + 3 * limits.REMEMBERED_STAGES):
        forge(simulation, 5, stage, 480)
    generation = simulation.machines["sink2"].user._transfer.window._open[5]
    assert len(generation.stages) == limits.REMEMBERED_STAGES
    finishing_time(simulation, run)
