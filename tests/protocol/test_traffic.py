"""What a capture of a whole transfer shows."""

import random

import msgpack
import numpy as np
import pytest

from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.header import HEADERS
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import layered
from rrnc_net.protocol import wire

SENTENCE = b"The plaintext must not show. "
IPV6_AND_UDP_BYTES = 48


def capture(network, data, conditions):
    simulation = Simulation(network, conditions)
    seen = []

    def tap(sender, receiver, batch, side):
        seen.extend((sender, receiver, side, row.tobytes()) for row in batch)
        return True

    simulation.taps.append(tap)
    assert simulation.transfer(data).delivered
    return seen


@pytest.mark.parametrize("model", list(Model))
@pytest.mark.parametrize(
    ("mtu", "generation_size"), [(1500, 64), (576, 4), (576, 128), (9000, 256)]
)
def test_every_datagram_is_msgpack_that_fits_and_hides_the_file(model, mtu, generation_size):
    network = layered([2], model=model, mtu=mtu, generation_size=generation_size)
    seen = capture(network, SENTENCE * 10_000, Conditions(loss=0.1))

    kinds = set()
    for *_, datagram in seen:
        version, kind, *fields = msgpack.unpackb(datagram)
        kinds.add(wire.Kind(kind))
        assert version == 1
        assert kind > wire.Kind.SHORT_UP or fields[-1] == datagram[HEADERS[1].size :]
        assert len(datagram) + IPV6_AND_UDP_BYTES <= mtu
        assert SENTENCE[:12] not in datagram
    control = wire.Kind.SESSION if model is Model.SECRET_CHANNEL else wire.Kind.SHORT_UP
    assert kinds >= {wire.Kind.LONG, wire.Kind.REPORT, control}


def test_the_side_socket_carries_at_most_3_percent():
    data = random.Random(1).randbytes(3_000_000)
    seen = capture(layered([1]), data, Conditions())
    side_bytes = sum(len(datagram) for *_, side, datagram in seen if side)
    assert 0 < side_bytes <= 0.03 * len(data)


@pytest.mark.parametrize("widths", [[1], [3], [3, 3]])
def test_shared_secret_control_is_at_most_6_percent_of_each_link(widths):
    network = layered(widths, model=Model.SHARED_SECRET, rate=50_000_000)
    seen = capture(network, random.Random(1).randbytes(6_000_000), Conditions())

    assert not any(side for *_, side, _ in seen)
    for link in network.links:
        ends = {link.sender, link.receiver}
        both_ways = [datagram for one, other, _, datagram in seen if {one, other} == ends]
        control = sum(len(datagram) for datagram in both_ways if datagram[2] != wire.Kind.LONG)
        assert 0 < control <= 0.06 * sum(map(len, both_ways))


@pytest.mark.parametrize("column", [0, 62, 700, 1404])
def test_four_bytes_overwritten_in_every_packet_cost_less_than_half_the_speed(column):
    data = random.Random(1).randbytes(3_000_000)
    network = layered([1], rate=20_000_000)
    clean = Simulation(network).transfer(data)
    simulation = Simulation(network)
    noise = np.random.default_rng(column)

    def overwrite(sender, _, batch, side):
        if sender == "r1" and batch[0, 2] == wire.Kind.LONG:
            rows = batch[:, HEADERS[1].size :]
            start = min(column, rows.shape[1] - 4)
            rows[:, start : start + 4] ^= noise.integers(1, 256, (len(rows), 4), np.uint8)
        return True

    simulation.taps.append(overwrite)
    run = simulation.transfer(data)

    assert list(simulation.disks["sink"].files.values()) == [data]
    link = simulation.machines["sink"].stats.links["r1"]
    assert link.polluted_packets == link.checked_packets > 0
    assert run.goodput >= clean.goodput / 2


def test_a_relay_recombines_and_never_just_forwards():
    seen = capture(layered([1]), random.Random(1).randbytes(300_000), Conditions())
    rows = {"source": set(), "r1": set()}
    for sender, _, side, datagram in seen:
        if sender in rows and not side and datagram[2] == wire.Kind.LONG:
            rows[sender].add(datagram[HEADERS[1].size :])
    assert len(rows["r1"]) > 200
    assert not rows["source"] & rows["r1"]


def test_equal_seeds_give_equal_runs():
    first, second = (capture(layered([2]), SENTENCE * 5000, Conditions(loss=0.1)) for _ in "12")
    assert first == second
