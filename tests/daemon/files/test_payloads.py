import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from rrnc_net.daemon.files import (
    BytesPayload,
    PathPayload,
    StreamFramer,
    StreamPayload,
    printable,
)
from rrnc_net.errors import ConfigError, TransferError
from tests.daemon.files.helpers import make_tree, noise, read_all, send, send_raw


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("café 日本語 می\u200cروم".encode(), "café 日本語 می\u200cروم"),
        (b"a\x1b[2J\n\x7f", r"a\x1b[2J\x0a\x7f"),
        (b"caf\xe9", r"caf\xe9"),
        ("caf\udce9\ud800", r"caf\xe9\ud800"),
        ("\u202egpj.exe\u2066\x9b\u2028", r"\u202egpj.exe\u2066\u009b\u2028"),
    ],
)
def test_printable(name, shown):
    assert printable(name) == shown


def test_every_offset_can_be_sought(tmp_path):
    tree = make_tree(tmp_path / "t", {"a": noise(40), "b/empty": b"", "c": None, "d": b"x"})
    for payload in (PathPayload([tree]), BytesPayload(noise(40), "a"), BytesPayload(b"", "a")):
        stream = read_all(payload)
        assert len(stream) == payload.size
        for offset in range(payload.size + 1):
            payload.seek(offset)
            assert read_all(payload, limit=1 + offset % 23) == stream[offset:]
        with pytest.raises(TransferError, match="cannot resume"):
            payload.seek(payload.size + 1)


def test_one_read_spans_many_files(tmp_path):
    payload = PathPayload([make_tree(tmp_path, {f"f{n}": b"abc" for n in range(50)})])
    assert (payload.files, payload.file_bytes) == (50, 150)
    assert len(payload.read(2000)) == 2000


def test_dots_and_slashes_name_the_folder(tmp_path, monkeypatch):
    tree = make_tree(tmp_path / "photos", {"sub/a": b"1"})
    monkeypatch.chdir(tree)
    spellings = [".", "./", "sub/..", f"{tree}//", os.fsencode(tree)]
    assert {PathPayload([path]).content_id for path in spellings} == {
        PathPayload([tree]).content_id
    }


def test_content_id_notices_a_change_that_keeps_size_and_mtime(tmp_path):
    path = make_tree(tmp_path, {"a": b"old"}) / "a"
    before, status = PathPayload([path]).content_id, path.stat()
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        path.write_bytes(b"new")
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert PathPayload([path]).content_id != before


def test_named_links_are_followed_and_others_are_listed(tmp_path, store, out):
    tree = make_tree(tmp_path / "t", {"a": b"1", ".rrnc-partial/x": b"2"})
    (tree / "loop").symlink_to(tree)
    os.mkfifo(tree / "pipe\n")
    (tmp_path / "link").symlink_to(tree)
    payload = PathPayload([tmp_path / "link"])
    send(payload, store)
    assert os.listdir(out / "link") == ["a"]
    assert [(os.path.basename(path), reason.split()[1]) for path, reason in payload.skipped] == [
        (".rrnc-partial", "name"),
        ("loop", "symbolic"),
        (r"pipe\x0a", "special"),
    ]


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (["missing\x1b"], r"missing\\x1b: No such file"),
        (["x/a", "y/a"], "x/a and y/a would both arrive as 'a'"),
        (["fifo"], "special file"),
        (["a\0"], "NUL"),
        (["/"], "root folder"),
        ([], "nothing to send"),
    ],
)
def test_bad_arguments(tmp_path, monkeypatch, paths, message):
    monkeypatch.chdir(make_tree(tmp_path, {"x/a": b"", "y/a": b""}))
    os.mkfifo("fifo")
    with pytest.raises(ConfigError, match=message):
        PathPayload(paths)


@pytest.mark.parametrize("name", ["sub", "sub/secret"])
def test_an_unreadable_argument_fails_before_the_start(user_path, name):
    (make_tree(user_path, {"sub/secret": b"1"}) / name).chmod(0)
    with pytest.raises(ConfigError, match=f"{name}: Permission denied"):
        PathPayload([user_path / name])


@pytest.mark.parametrize("content", [noise(1000, 1), noise(10), noise(2000), None], ids=range(4))
@pytest.mark.parametrize("unread", [500, 32])
def test_a_changed_file_gets_no_digest(tmp_path, content, unread):
    path = make_tree(tmp_path, {"a": noise(1000)}) / "a"
    os.utime(path, (1, 1))
    payload = PathPayload([path])
    payload.read(payload.size - unread)
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(TransferError, match=r"/a( changed while|: No such file)"):
        payload.read(unread)


def test_no_file_is_held_in_memory(tmp_path, store):
    with open(tmp_path / "big", "wb") as file:
        file.truncate(32 << 20)
    tracemalloc.start()
    send(PathPayload([tmp_path / "big"]), store)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert store.take_deliveries()[0].size == 32 << 20
    assert peak < 8 << 20


def test_a_pipe_yields_a_trickle_and_then_ends(pipe, store, out):
    reader, writer = pipe
    payload = StreamPayload(reader.fileno(), "log")
    store.open(payload.content_id, None)
    store.write(payload.read(1 << 20))
    writer.write(b"drip")
    piece = payload.read(1 << 20)
    assert bytes(piece).endswith(b"drip")
    store.write(piece)
    with pytest.raises(TransferError, match="only once"):
        payload.seek(0)
    writer.write(b" drop")
    writer.close()
    store.write(read_all(payload, limit=3))
    store.commit()
    assert (out / "log").read_bytes() == b"drip drop"
    assert payload.file_bytes == 9


def test_close_ends_a_waiting_read_with_an_error(pipe):
    payload = StreamPayload(pipe[0].fileno())
    payload.read(100)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(payload.read, 100)
        assert wait([reading], timeout=0.1).not_done
        payload.close()
        assert "cancelled" in str(reading.exception(timeout=10))


def test_a_descriptor_that_cannot_be_read(pipe):
    with pytest.raises(ConfigError, match="cannot read stdin"):
        StreamPayload(pipe[1].fileno())


@pytest.mark.parametrize("chunks", [[], [b"a", b"", bytearray(b"bc")]])
def test_framed_chunks_arrive_and_an_empty_one_ends_nothing(store, out, chunks):
    framer = StreamFramer("s")
    send_raw(store, b"".join(map(framer.frame, chunks)) + framer.finish())
    assert (out / "s").read_bytes() == b"".join(chunks)


@pytest.mark.skipif(not os.path.exists("/proc/version"), reason="there is no /proc")
def test_a_file_that_misreports_its_size_is_told_from_one_that_changes():
    with pytest.raises(TransferError, match="not as long as its size says"):
        read_all(PathPayload(["/proc/version"]))
