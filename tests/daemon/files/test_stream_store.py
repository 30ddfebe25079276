import os
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from blake3 import blake3

from rrnc_net.daemon.files import BytesPayload, Delivery, PathPayload, StreamFramer, StreamStore
from rrnc_net.errors import TransferError
from tests.daemon.files.helpers import make_tree, noise, send, send_bytes, send_start


@pytest.fixture
def store(pipe):
    store = StreamStore(pipe[1].fileno())
    yield store
    store.close()


def output(pipe):
    pipe[1].close()
    return pipe[0].read()


def test_a_trickle_is_written_at_once_but_is_not_complete(store, pipe):
    store.open(bytes(32), None)
    store.write(StreamFramer("s").frame(b"drip"))
    with pytest.raises(TransferError, match="cut short"):
        store.commit()
    assert (output(pipe), store.take_deliveries()) == (b"drip", [])


@pytest.mark.parametrize("blocking", [True, False])
def test_a_slow_reader_holds_the_writer_back(store, pipe, blocking):
    os.set_blocking(pipe[1].fileno(), blocking)
    content, received = noise(3 << 20), b""
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send_bytes, store, "a", content)
        assert wait([sending], timeout=0.1).not_done
        while len(received) < len(content):
            received += pipe[0].read(1 << 20)
        sending.result(timeout=10)
    assert received == content
    assert store.take_deliveries() == [Delivery("a", None, 3 << 20, blake3(content).hexdigest())]


def test_close_ends_a_blocked_write(store, pipe):
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send_bytes, store, "a", bytes(3 << 20))
        pipe[0].read(1)
        store.close()
        assert "cancelled" in str(sending.exception(timeout=10))


def test_a_break_repeats_nothing_and_admits_no_other_content(store, pipe):
    payload = BytesPayload(noise(100), "a")
    send_start(payload, store, 60)
    store.suspend()
    with pytest.raises(TransferError, match="already holds part of a"):
        send_bytes(store, "b", b"other")
    assert send(payload, store) == 60
    send_bytes(store, "b", b"next")
    assert output(pipe) == noise(100) + b"next"


def test_an_unheard_confirmation_repeats_nothing(store, pipe):
    payload = BytesPayload(b"once", "a")
    send_start(payload, store, payload.size)
    store.commit()
    assert send(payload, store) == payload.size
    assert (output(pipe), len(store.take_deliveries())) == (b"once", 1)


@pytest.mark.parametrize("names", [["full"], ["empty"], ["a", "full/b"]])
def test_folders_and_several_files_are_refused_before_any_output(tmp_path, store, pipe, names):
    make_tree(tmp_path, {"a": b"1", "full/b": b"2", "empty": None})
    with pytest.raises(TransferError, match="a folder or several files"):
        send(PathPayload([tmp_path / name for name in names]), store)
    send_bytes(store, "c", b"3")
    assert output(pipe) == b"3"


def test_a_closed_pipe_is_named_and_never_confirmed(store, pipe):
    pipe[0].close()
    for _ in range(2):
        with pytest.raises(TransferError, match="closed the pipe"):
            send_bytes(store, "a", b"1")
