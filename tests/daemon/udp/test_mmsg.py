import errno
import socket

import numpy as np
import pytest

_mmsg = pytest.importorskip("rrnc_net.daemon._mmsg")


@pytest.fixture
def sockets():
    first, second = socket.socketpair(type=socket.SOCK_DGRAM)
    with first, second:
        yield first, second


@pytest.mark.parametrize(
    ("slot", "longest", "budget"),
    [(101, 10, 100), (10, 11, 100), (10, 0, 100), (10, 10, 101), (10, 10, 0), (-1, -1, 10)],
)
def test_receive_refuses_sizes_that_do_not_fit(sockets, slot, longest, budget):
    with pytest.raises(ValueError, match="must fit"):
        _mmsg.receive(sockets[0].fileno(), np.zeros(100, np.uint8), slot, longest, budget)


def test_receive_stays_inside_its_buffer(sockets):
    for letter in b"abcd":
        sockets[0].send(bytes([letter]) * 10)
    memory = np.zeros(50, np.uint8)
    assert _mmsg.receive(sockets[1].fileno(), memory[:35], 10, 10, 35) == ([(10, 3)], 0, 0, 30, 0)
    assert memory.tobytes() == b"a" * 10 + b"b" * 10 + b"c" * 10 + bytes(20)
    assert _mmsg.receive(sockets[1].fileno(), memory, 10, 10, 50)[-1] == errno.EAGAIN


@pytest.mark.parametrize(("length", "segments"), [(0, 1), (7, 1), (10, 0), (10, 1 << 62)])
def test_send_refuses_sizes_that_do_not_fit(sockets, length, segments):
    with pytest.raises(ValueError, match="whole datagrams"):
        _mmsg.send(sockets[0].fileno(), np.zeros(100, np.uint8), length, segments)


def test_unfit_buffers_and_descriptors_are_refused(sockets):
    with pytest.raises(TypeError):
        _mmsg.receive(sockets[0].fileno(), bytes(100), 10, 10, 100)
    with pytest.raises(ValueError, match="contiguous"):
        _mmsg.send(sockets[0].fileno(), np.zeros(100, np.uint8)[::2], 10, 1)
    with pytest.raises(OSError, match="Bad file descriptor"):
        _mmsg.send(-1, np.zeros(100, np.uint8), 10, 1)
