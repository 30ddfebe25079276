"""Names that a sink's file system takes for one, or forbids."""

import errno
import os

import pytest

from rrnc_net import limits
from rrnc_net.daemon.files import BytesPayload, FolderStore, PathPayload, Watcher
from rrnc_net.daemon.files.stream_format import Entry, Kind
from rrnc_net.errors import TransferError
from tests.daemon.files.file_systems import (
    DROPS_DOTS,
    IGNORES_CASE,
    IGNORES_FORM,
    STORES_NFD,
    simulate_names,
)
from tests.daemon.files.helpers import (
    STATE,
    listed,
    make_tree,
    read_all,
    send,
    send_bytes,
    send_raw,
    watch,
)

NFC, NFD = "caf\xe9", "cafe\u0301"
PAIRS = [
    (IGNORES_CASE, "Makefile", "makefile"),
    (IGNORES_CASE, "\u03c3", "\u03c2"),
    (IGNORES_CASE, "i", "\u0131"),
    (IGNORES_FORM, NFC, NFD),
    (STORES_NFD, NFC, NFD),
    (DROPS_DOTS, "notes. ", "notes"),
]


def stream_of(*entries):
    """Each entry is a file's name and content, or a folder's name and None."""
    stream = b""
    for number, (name, content) in enumerate(entries, 1):
        kind = Kind.FOLDER if content is None else Kind.FILE
        entry = Entry(kind, name.encode(), len(content or b""), last=number == len(entries))
        stream += entry.pack()
        if content is not None:
            stream += read_all(BytesPayload(content, name))[entry.header_bytes :]
    return stream


def contents(out):
    files = [path for path in out.rglob("*") if path.is_file() and STATE not in path.parts]
    return sorted(path.read_bytes() for path in files)


@pytest.fixture(autouse=True)
def each_file_is_placed_at_once(monkeypatch):
    monkeypatch.setattr(limits, "UNSYNCED_FILES", 1)
    monkeypatch.setattr(os, "fsync", lambda fd: None)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(("habit", "first", "second"), PAIRS)
def test_two_entries_never_land_on_one_file(out, monkeypatch, habit, first, second, overwrite):
    simulate_names(monkeypatch, *habit)
    a, b = f"t/{first}", f"t/{second}"
    cases = [
        [(a, b"1"), (b, b"2")],
        [(a, b"1"), (b, b"1")],
        [(f"{a}/x", b"1"), (a, None), (f"{b}/y", b"2"), (b, None)],
        [(a, b"1"), (b, None)],
        [(f"{a}/x", b"1"), ("u", None), (b, b"2")],
    ]
    for number, entries in enumerate(cases):
        store, stream = FolderStore(out / str(number), overwrite), stream_of(*entries)
        with pytest.raises(TransferError, match=f"'{a}'.* and '{b}'.* are one name"):
            send_raw(store, stream, len(stream))
        assert contents(out / str(number)) == [b"1"]


@pytest.mark.parametrize("batch", [1, 512])
def test_a_resumed_transfer_remembers_its_names(tmp_path, out, monkeypatch, batch):
    monkeypatch.setattr(limits, "UNSYNCED_FILES", batch)
    simulate_names(monkeypatch, *IGNORES_CASE)
    stream, store = stream_of(("A", b"1"), ("a", b"2")), FolderStore(out, overwrite=True)
    store.open(bytes(32), len(stream))
    store.write(stream[: len(stream) // 2])
    store.close()
    store = FolderStore(out, overwrite=True)
    assert store.open(bytes(32), len(stream)) == len(stream) // 2
    with pytest.raises(TransferError, match="'A' and 'a'"):
        store.write(stream[len(stream) // 2 :])


def test_two_unicode_forms_are_spelled_out(store, monkeypatch):
    simulate_names(monkeypatch, *IGNORES_FORM)
    with pytest.raises(TransferError, match=r"caf\\xe9.*cafe\\u0301"):
        send_raw(store, stream_of((NFC, b"1"), (NFD, b"2")))


@pytest.mark.parametrize("habit", [IGNORES_FORM, STORES_NFD, DROPS_DOTS])
def test_lookalikes_that_the_file_system_tells_apart_arrive(out, monkeypatch, habit):
    simulate_names(monkeypatch, *habit)
    store = FolderStore(out, overwrite=True)
    for first, second in ((b"1", b"2"), (b"3", b"4")):
        send_raw(store, stream_of((f"t/{NFC}.", first), (f"t/{NFC.upper()}.", second)))
        assert contents(out) == [first, second]
    assert list(out.rglob(STATE)) == []


def test_a_later_run_may_replace_a_file_under_another_spelling(out, monkeypatch):
    simulate_names(monkeypatch, *IGNORES_CASE)
    store = FolderStore(out, overwrite=True)
    send_bytes(store, "T/A", b"1")
    send_bytes(store, "t/a", b"2")
    assert contents(out) == [b"2"]


@pytest.mark.parametrize("rest", ["", "/x"])
def test_a_short_alias_replaces_nothing(out, monkeypatch, rest):
    simulate_names(monkeypatch, lambda name: name.upper().replace("LONGFI~1", "LONGFILENAME"))
    stream = stream_of((f"Longfilename{rest}", b"1"), ("b~1", b"2"), (f"longfi~1{rest}", b"3"))
    for _ in range(2):
        with pytest.raises(TransferError, match="'Longfilename' and 'longfi~1' are one name"):
            send_raw(FolderStore(out, overwrite=True), stream)
    assert contents(out) == [b"1", b"2"]


def test_only_the_names_of_open_folders_are_remembered(store, monkeypatch):
    monkeypatch.setattr(limits, "OPEN_NAMES", 6)
    entries = [(f"{folder}{rest}", None) for folder in "abc" for rest in ("/x/1", "/y", "")]
    send_raw(store, stream_of(*entries))
    with pytest.raises(TransferError, match="more than 6 names"):
        send_raw(store, stream_of(*[(str(number), None) for number in range(7)]))


@pytest.fixture
def watched(tmp_path):
    folder = make_tree(tmp_path / "in", {"makefile": b"1"})
    if (folder / "Makefile").exists():
        pytest.skip("the temporary folder ignores case, so no source can hold both names")
    return folder


@pytest.mark.parametrize("at_once", [False, True])
def test_a_watcher_never_parts_lookalikes(watched, out, monkeypatch, at_once):
    simulate_names(monkeypatch, *IGNORES_CASE)
    watcher, store, failures = Watcher(watched), FolderStore(out, overwrite=True), []
    if not at_once:
        assert watch(watcher, store, [0, 2]) == ["makefile"]
        watcher.close()
        watcher = Watcher(watched)
    make_tree(watched, {"Makefile": b"2", "other": b"3"})
    assert watch(watcher, store, range(3, 30), failures) == ["Makefile"] * at_once + ["other"]
    assert failures
    assert all("'Makefile'" in failure and "'makefile'" in failure for failure in failures)
    assert contents(out) == [b"2" if at_once else b"1", b"3"]
    (watched / "Makefile").rename(watched / "Makefile2")
    watch(watcher, store, range(30, 70))
    assert {path.name.lower(): path.read_bytes() for path in out.glob("[!.]*")} == {
        "makefile": b"1",
        "makefile2": b"2",
        "other": b"3",
    }


def test_a_new_file_waits_while_its_delivered_lookalike_is_written(watched, out):
    watcher, store = Watcher(watched), FolderStore(out, overwrite=True)
    watch(watcher, store, [0, 2])
    make_tree(watched, {"Makefile": b"2"})
    watcher.poll(3)
    make_tree(watched, {"makefile": b"11"})
    assert watch(watcher, store, [5]) == []
    assert "waits for makefile" in watcher.take_skipped()[0].reason
    assert watch(watcher, store, range(7, 20)) == ["Makefile", "makefile"]


def test_a_lookalike_that_joins_a_retry_still_goes_to_every_sink(watched):
    watcher = Watcher(watched)
    watcher.poll(0)
    watcher.failed(watcher.poll(2), ["near"], blameless=True)
    make_tree(watched, {"Makefile": b"2"})
    watcher.poll(3)
    watcher.failed(watcher.poll(9), ["far"], blameless=True)
    retry = watcher.poll(10)
    assert (listed(retry)[0], watcher.served(retry)) == (2, {"near"})
    watcher.delivered(retry)
    assert watcher.served(watcher.poll(20)) == {"far"}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["12:30.jpg", "a/12:30.jpg", "a/12:30.jpg/b"])
@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOENT, errno.EILSEQ])
def test_a_forbidden_name_is_named(out, monkeypatch, name, code, overwrite):
    simulate_names(monkeypatch, forbids=":", code=code)
    with pytest.raises(TransferError, match=r"'12:30\.jpg' is forbidden by the sink's") as error:
        send_bytes(FolderStore(out, overwrite), name, b"1")
    assert "--overwrite" not in str(error.value)


def test_a_name_that_is_too_long_is_named(tmp_path, store):
    with pytest.raises(TransferError, match=r"'n{300}' is too long for the sink's file system"):
        send_bytes(store, f"a/{'n' * 300}", b"1")
    send(PathPayload([make_tree(tmp_path / "t", {"n" * 255: b"1"})]), store)
    assert len(store.take_deliveries()) == 1
