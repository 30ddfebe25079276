"""Cutting jumbo packets into slices, and joining them after loss, reordering and nonsense."""

from itertools import pairwise

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrnc_net import limits
from rrnc_net.protocol import wire
from rrnc_net.protocol.secure.tags import LONGEST_COVERED_BYTES, SEAL
from rrnc_net.protocol.wire.scattered import gathered
from rrnc_net.protocol.wire.slices import Joiner, Slicing
from tests.protocol.secure.test_tags import PATH, pair

DATAGRAM_BYTES = 512
SLICING = Slicing(DATAGRAM_BYTES)
repeatable = settings(derandomize=True, database=None, deadline=None)


def jumbo(count, slices, name=0):
    group = wire.Group(0, 0, 8, 0, bytes([name] * 14), SLICING.width(slices), 2)
    batch = wire.blank_packets(group, 8, 5, count)
    batch[:, -group.width :] = np.random.default_rng(name).integers(256, size=(count, group.width))
    return batch


def on_the_wire(*batches):
    sender, _ = pair()
    return np.concatenate([gathered(sender.seal(SLICING.cut(batch))) for batch in batches])


def joined(slices, cuts=()):
    """The packets, and how many slices were of no use."""
    joiner, packets, useless = Joiner(), [], 0
    for start, end in pairwise(sorted({0, *cuts, len(slices)})):
        batches, count = joiner.join(slices[start:end])
        assert all(len(list(wire.split(batch, 2))) == 1 for batch in batches)
        assert not any(np.shares_memory(batch, slices) for batch in batches)
        packets += [packet.tobytes() for batch in batches for packet in batch]
        useless += count
    return packets, useless


def test_a_slice_is_a_msgpack_array_as_the_page_says():
    packet = jumbo(1, 3)
    arrays = [msgpack.unpackb(one.tobytes()) for one in gathered(SLICING.cut(packet))]
    assert [array[:5] for array in arrays] == [[2, 19, bytes(16), at, 3] for at in range(3)]
    assert b"".join(array[5] for array in arrays) == packet.tobytes()[SEAL.stop :]


@pytest.mark.parametrize("width", [448, SLICING.width(2) + 1, SLICING.width(limits.SLICES + 1)])
def test_other_widths_are_not_cut(width):
    batch = wire.blank_packets(wire.Group(0, 0, 8, 0, bytes(14), width, 2), 8, 5, 2)
    assert SLICING.cut(batch) is batch


def test_a_tag_covers_the_packets_header_and_not_its_row():
    slices, (_, receiver) = on_the_wire(jumbo(100, 2)), pair()
    firsts = slices[::2].copy()
    firsts[np.arange(100), np.arange(100)] ^= 1
    refused = [bool(receiver.fault(PATH, one.tobytes())) for one in firsts]
    assert refused == [True] * LONGEST_COVERED_BYTES + [False] * (100 - LONGEST_COVERED_BYTES)
    assert receiver.are_authentic(firsts).tolist() == [not one for one in refused]


@repeatable
@given(st.sets(st.integers(0, 37)), st.sets(st.integers(0, 37), max_size=4))
def test_a_lost_slice_costs_only_its_packet_however_the_reads_fall(cuts, lost):
    batches = jumbo(3, 2, name=1), jumbo(4, 2, name=2), jumbo(3, 8, name=3)
    owners = [
        packet.tobytes()
        for batch in batches
        for packet in batch
        for _ in range(SLICING.count(len(packet) - 64))
    ]
    slices = np.delete(on_the_wire(*batches), sorted(lost), axis=0)
    packets, useless = joined(slices, [cut for cut in cuts if cut < len(slices)])
    spoilt = {owners[index] for index in lost}
    assert packets == [packet for packet in dict.fromkeys(owners) if packet not in spoilt]
    assert bool(useless) <= bool(lost)


def test_one_admitted_packet_cannot_keep_the_memory_of_others():
    for column in range(SEAL.stop, 64):
        batch = jumbo(5, 2)
        batch[1:, column] ^= 1
        assert len(joined(on_the_wire(batch))[0]) == 5  # which checks that no batch is split


def test_slices_out_of_order_make_no_wrong_packet():
    batch = jumbo(3, 4)
    packets, useless = joined(on_the_wire(batch)[[0, 1, 2, 3, 4, 6, 5, 7, 8, 9, 10, 11]])
    assert (packets, useless) == ([batch[0].tobytes(), batch[2].tobytes()], 4)


@repeatable
@given(
    st.lists(st.tuples(st.integers(0, 23), st.integers(9, 22), st.integers(0, 255)), max_size=12),
    st.lists(st.tuples(st.integers(1, 9), st.sampled_from([21, 68, 69, 300, 512])), max_size=12),
)
def test_no_nonsense_makes_it_fail_or_hold_more_than_a_packet(changes, reads):
    slices, joiner, given_bytes, got_bytes = on_the_wire(jumbo(6, 4)), Joiner(), 0, 0
    for row, column, value in changes:
        slices[row, column] = value
    for count, length in reads:
        read, slices = slices[:count, :length].copy(), np.roll(slices, -count, axis=0)
        batches, useless = joiner.join(read)
        given_bytes, got_bytes = given_bytes + read.size, got_bytes + sum(b.size for b in batches)
        assert useless >= 0 and len(joiner._held) < limits.SLICES and got_bytes <= given_bytes
