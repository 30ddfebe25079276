"""The simulator's links, readers and endless stream."""

import numpy as np
import pytest

from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.lab.simulator.reader import Reader, polling_interval
from rrnc_net.lab.simulator.shells import Verifier, WrongBytesError
from rrnc_net.lab.simulator.wires import Wire
from rrnc_net.network.shapes import layered
from rrnc_net.protocol.machine import NEVER


def frames(count):
    """Each is 1000 bytes with its Ethernet, IP and UDP headers."""
    return np.zeros((count, 958), np.uint8)


def arrivals(wire, now, count):
    return [time for times, _ in wire.carry(now, frames(count)) for time in times]


def test_a_link_counts_whole_frames_and_adds_its_delay():
    wire = Wire(Conditions(delay=0.5), 80_000, 0)
    assert arrivals(wire, 1, 2) + arrivals(wire, 1.1, 1) == pytest.approx([1.6, 1.7, 1.8])


@pytest.mark.parametrize("queue_packets", [2, 100])
def test_a_full_queue_drops_the_tail(queue_packets):
    wire = Wire(Conditions(rate=80_000, queue_bytes=1000 * queue_packets), None, 0)
    assert len(arrivals(wire, 0, 150)) == queue_packets
    assert len(arrivals(wire, 0.1, 5)) == 1
    traffic = wire.traffic(20)
    assert traffic.carried_bytes == 1000 * (queue_packets + 1)
    assert traffic.dropped_bytes == 1000 * (154 - queue_packets)
    assert traffic.queueing_delay(100) == pytest.approx((queue_packets - 1) / 10)
    assert traffic.utilisation == pytest.approx((queue_packets + 1) / 200)


def test_a_trace_stalls_and_repeats():
    wire = Wire(Conditions(trace=(160, 0, 80), delay=0), None, 0)
    assert arrivals(wire, 0, 5) == pytest.approx([0.05, 0.1, 0.3, 0.35, 0.4])
    assert wire.traffic(0.2).carried_bytes == pytest.approx(2000)


def test_lost_frames_have_used_the_link():
    wire = Wire(Conditions(loss=0.25, queue=10), None, 0)
    arrived = len(arrivals(wire, 0, 2000))
    traffic = wire.traffic(1)
    assert arrived == pytest.approx(1500, abs=80)
    assert (traffic.carried_bytes, traffic.lost_bytes) == (2_000_000, 1000 * (2000 - arrived))


def test_a_trickle_is_read_in_batches_and_a_lone_datagram_at_once():
    reader = Reader(0.008, 0)
    reader.expect("a", [step / 1000 for step in range(1000)], frames(1000))
    reader.expect("a", [5.0], frames(1))
    reads = {}
    while (now := reader.due) != NEVER:
        reads[now] = sum(len(batch) for _, batch in reader.read(now))
    assert sum(reads.values()) == 1001
    assert 120 < len(reads) < 140
    assert reads[5.0] == 1


def test_undeclared_and_very_fast_links_are_polled_promptly():
    rates = None, 8_000_000, 10**10
    assert [polling_interval(layered([1], rate=r), "r1") for r in rates] == [0.002, 0.008, 0.002]


def test_a_wrong_or_misplaced_byte_of_the_stream_is_caught():
    verifier = Verifier(b"abcde")
    verifier.extend(b"abcdeabcdeab")
    assert len(verifier) == 12
    with pytest.raises(WrongBytesError):
        verifier.extend(b"cdeb")


def test_a_stream_outlasts_its_pattern_and_is_verified():
    simulation = Simulation(layered([], rate=12_000_000))
    simulation.stream()
    simulation.advance(1)
    disk = simulation.disks["sink"]
    assert disk.bytes_by_second(2) == [len(disk.verifier), 0]
    assert len(disk.verifier) > len(simulation.run.data)
    disk.verifier = Verifier(bytes(7))
    with pytest.raises(WrongBytesError):
        simulation.advance(1)
