"""Targets for the C that handles packets: on any input, it must agree with its NumPy twin."""

import socket
from collections import Counter
from unittest import mock

import numpy as np

from rrnc_net import field
from rrnc_net.daemon.udp import batches
from rrnc_net.protocol import wire
from rrnc_net.protocol.secure import tags
from rrnc_net.protocol.wire import slices
from rrnc_net.protocol.wire.scattered import Scattered, gathered
from tests.fuzz.targets import Script


def twins(data):
    """Returns how often each outcome was seen."""
    script = Script(data)
    random = np.random.default_rng(list(script.take(4)))
    slicing = slices.Slicing(script.choice([528, 529, 1472]))
    tagger, seen, sent = tags.Tagger(script.take(32)), Counter(), []
    counter = script.choice([1, 1, 2**32 - 3])
    for _ in range(1 + script.below(3)):
        packets = _jumbo(script, random, slicing)
        cut = _agreed(slices, _cut, slicing, packets)
        sealed = _agreed(tags, _sealed, tagger, cut, counter)
        assert sealed[0][tags.TAG] == tagger.tag(sealed[0])
        counter += len(sealed)
        sent += sealed
        if len(cut) <= 8:  # a socket pair holds few datagrams
            assert _agreed(batches, _through_a_socket, slicing.cut(packets)) == cut
        rows = np.concatenate(packets.blocks)
        point = random.integers(256, size=(1 + script.below(5), 16), dtype=np.uint8)
        assert np.array_equal(field.evaluate(packets.blocks, point), field.evaluate(rows, point))
    arriving = _damaged(script, _matrix(sent))
    verdicts = _agreed(tags, tagger.verify, arriving)
    assert list(verdicts) == [one[tags.TAG] == tagger.tag(one) for one in _rows(arriving)]
    ends = sorted({0, *(script.below(len(arriving)) for _ in range(3)), len(arriving)})
    joined = _agreed(slices, _joined, np.split(arriving, ends[1:-1]))
    seen["authentic"], seen["forged"] = verdicts.count(1), verdicts.count(0)
    seen["joined"] = sum(len(packets) for packets, _ in joined)
    seen["useless"] = sum(useless for _, useless in joined)
    return +seen


def _agreed(module, function, *arguments):
    assert module.NATIVE
    native = function(*arguments)
    with mock.patch.object(module, "NATIVE", False):
        assert function(*arguments) == native
    return native


def _rows(batch):
    return [row.tobytes() for row in gathered(batch)]


def _matrix(rows):
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1).copy()


def _jumbo(script, random, slicing):
    """Its blocks have exactly their own memory, so that a sanitizer sees any access beyond."""
    width = slicing.width(script.choice([2, 2, 3, 16]))
    group = wire.Group(0, 0, 8, 0, bytes([script.below(2)] * wire.NAME_BYTES), width, 2)
    columns = script.choice([0, 4, 11, 64, 256])
    heights = [script.choice([1, 1, 2, 9]) for _ in range(1 + script.below(3))]
    heads = wire.blank_packets(group, 8, script.below(256), sum(heights), columns)
    heads[:, tags.HEADER.size :] = random.integers(256, size=(len(heads), columns))
    shapes = [(height, width - columns) for height in heights]
    blocks = [random.integers(256, size=shape, dtype=np.uint8) for shape in shapes]
    return Scattered(heads, [block[:: script.choice([1, -1])] for block in blocks])


def _cut(slicing, packets):
    cut = _rows(slicing.cut(packets))
    assert cut == _rows(slicing.cut(gathered(packets)))
    return cut


def _sealed(tagger, rows, counter):
    tagger.seal(batch := _matrix(rows), b"abcd", counter)
    return _rows(batch)


def _through_a_socket(batch):
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    with near, far:
        buffer, length = np.empty(batch.size, np.uint8), batch.shape[1]
        assert batches.send(near, batch, 1) == len(batch)
        far.setblocking(False)
        assert batches.receive(far, buffer, length, length, batch.size)[0] == [batch.shape[::-1]]
    return _rows(buffer.reshape(batch.shape))


def _damaged(script, batch):
    order = list(range(len(batch)))
    for _ in range(script.below(4)):
        row = script.below(len(batch))
        if script.below(2):
            column = script.choice([0, 12, 21, 22, script.below(100)])
            batch[row, column] = script.choice([0, 1, 2, 17, tags.HEADER.first_byte, 255])
        else:
            order[row] = script.below(len(batch))
    return batch[order, : script.choice([None, None, slices.COVERED_BYTES, 300])].copy()


def _joined(reads):
    joiner = slices.Joiner()
    results = [joiner.join(read) for read in reads]
    return [(list(map(_rows, packets)), useless) for packets, useless in results]
