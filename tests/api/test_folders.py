"""Folders through whole networks: what the receipt says, and sinks that differ."""

import asyncio
import os
import pickle
import threading
import time

import pytest

from rrnc_net import UndeliveredError
from rrnc_net.daemon import feeds
from rrnc_net.daemon.files import FolderStore
from rrnc_net.daemon.files.exchange.answers import AnswerWriter
from rrnc_net.daemon.files.exchange.inventory import Inventory
from rrnc_net.testing import local_network
from tests.api.helpers import at_sink, next_delivery, noise, until
from tests.daemon.files.helpers import make_tree, snapshot

pytestmark = pytest.mark.usefixtures("no_loop_errors")


@pytest.fixture
def tree(tmp_path):
    return make_tree(tmp_path / "in/t", {"a": noise(300_000), "b/c": b"1", "x.o": b"2"})


@pytest.mark.parametrize("version", [1, 2])
async def test_the_receipt_lists_each_file_once_past_a_polluter(tree, tmp_path, model, version):
    (tree / "link").symlink_to("a")
    options = {"model": model, "version": version, "attacks": {"r1": "pollute"}}
    async with local_network(tmp_path, [3], **options) as net:
        dry = await net.source.send_path(tree, exclude=["*.o"], dry_run=True)
        assert dry.sent == ("t/a", "t/b/c") and os.listdir(tmp_path / "sink") == []
        assert sorted(dry.skipped.values()) == ["a symbolic link", "excluded"]
        assert (await net.source.send_path(tree, exclude=["*.o"])).sent == dry.sent
        assert at_sink(net.sink, "polluted_packets") > 0
        make_tree(tmp_path, {"sink/t/x.o": b"theirs"})
        with pytest.raises(UndeliveredError, match=r"x\.o already exists") as caught:
            await net.source.send_path(tree, archive=True)
        receipt = pickle.loads(pickle.dumps(caught.value)).receipt
        assert (receipt.sent, receipt.already_there) == (("t/link",), dry.sent)
        assert list(receipt.failed) == ["t/x.o"]
        assert [(await next_delivery(net.sink)).name for _ in range(4)] == [*dry.sent] * 2
        with pytest.raises(UndeliveredError, match=r"x\.o already exists"):
            await next_delivery(net.sink)
        for stats in net.source._daemon.stats, net.sink._daemon.stats:
            assert (stats.delivered_transfers, stats.failed_transfers) == (2, 1)


async def test_many_refusals_all_reach_the_source(tmp_path, model):
    names = [os.urandom(100).hex() for _ in range(400)]
    tree = make_tree(tmp_path / "t", dict.fromkeys(names, b"ours"))
    make_tree(tmp_path / "sink/t", dict.fromkeys(names, b"theirs"))
    async with local_network(tmp_path, [1], model=model) as net:
        with pytest.raises(UndeliveredError, match="and 399 more") as caught:
            await net.source.send_path(tree)
    assert sorted(caught.value.receipt.failed) == sorted(f"t/{name}" for name in names)


async def test_a_sink_that_does_not_answer_holds_up_no_other(tree, tmp_path, monkeypatch):
    monkeypatch.setattr(feeds, "_PATIENCE_SECONDS", 0.2)
    awake, write = threading.Event(), FolderStore.write

    def drowsy(store, chunk):
        if store._path.name == "sink2":
            awake.wait(60)
        write(store, chunk)

    monkeypatch.setattr(FolderStore, "write", drowsy)
    async with local_network(tmp_path, [], sinks=2, timeout=60) as net:
        sending = asyncio.create_task(net.source.send_path(tree))
        await until(lambda: net.source._daemon.stats.delivered_transfers)
        assert snapshot(tmp_path / "sink1") == snapshot(tree.parent)
        awake.set()
        assert len((await sending).sent) == 3
    assert snapshot(tmp_path / "sink2") == snapshot(tree.parent)


@pytest.mark.slow
async def test_a_sink_may_hash_for_longer_than_the_timeout(tmp_path, model, monkeypatch):
    make_tree(tmp_path, dict.fromkeys(["file", "sink/file"], b"same"))
    digest = Inventory._hash

    def slowly(inventory, *arguments):
        for _ in range(60):
            time.sleep(0.1)
            inventory._tick()
        return digest(inventory, *arguments)

    monkeypatch.setattr(Inventory, "_hash", slowly)
    async with local_network(tmp_path, [], model=model, timeout=4) as net:
        assert (await net.source.send_path(tmp_path / "file")).already_there == ("file",)


async def test_a_sink_that_answers_nonsense_fails_alone(tree, tmp_path, monkeypatch):
    take, liars = AnswerWriter.take, []

    def lie(writer):
        if (answers := take(writer)) and not liars:
            liars.append(writer)
        return b"\xc1" if answers and writer in liars else answers

    monkeypatch.setattr(AnswerWriter, "take", lie)
    async with local_network(tmp_path, [], sinks=2) as net:
        with pytest.raises(UndeliveredError) as caught:
            await net.source.send_path(tree)
    ((liar, reason),) = caught.value.failures.items()
    assert reason == "it sent malformed answers"
    (other,) = {"sink1", "sink2"} - {liar}
    assert snapshot(tmp_path / other) == snapshot(tree.parent)
