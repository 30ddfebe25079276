"""Nodes leave nothing behind, on either event loop, and leave the program around them alone."""

import asyncio
import gc
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import uvloop

import rrnc_net
from rrnc_net import Attack, ConfigError, Relay, Source, TransferError, UndeliveredError
from rrnc_net.lab.loopback import on_loopback
from rrnc_net.network import shapes
from rrnc_net.testing import local_network
from tests.api.helpers import DEADLINE_SECONDS, next_delivery, noise, until


def holdings():
    descriptors = len(os.listdir("/dev/fd"))
    threads = {thread for thread in threading.enumerate() if thread.name.startswith("rrnc")}
    return descriptors, threads, asyncio.all_tasks()


@pytest.fixture(params=[asyncio.SelectorEventLoop, uvloop.new_event_loop], ids=["asyncio", "uv"])
def run(request):
    """Runs a test on each loop, and checks that it gives back all that it took."""

    async def watched(test):
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        gc.collect()
        gc.disable()  # a socket that only the collector would close has leaked
        try:
            before = holdings()
            await asyncio.wait_for(test, DEADLINE_SECONDS)
            assert holdings() == before
        finally:
            gc.enable()
        gc.collect()
        assert not errors

    with asyncio.Runner(loop_factory=request.param) as runner:
        yield lambda test: runner.run(watched(test))


class Stall(Attack):
    """Lets only the first generations through, so that a transfer stays under way."""

    active = True

    def tamper(self, packets):
        if self.active and packets.kind == "data" and packets.generation > 1:
            packets.drop()


async def endless():
    while True:
        yield bytes(50_000)


async def cancel(task):
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


def test_a_finished_network_leaves_nothing(run, tmp_path, model):
    async def test():
        async with local_network(tmp_path, [2], model=model) as net:
            await net.source.send_bytes(noise(200_000), "file")
            assert (await next_delivery(net.sink)).path.read_bytes() == noise(200_000)

    run(test())


@pytest.mark.parametrize("kind", ["bytes", "stream"])
def test_cancelling_everything_mid_transfer_leaves_nothing(run, tmp_path, model, kind):
    nets = []

    async def program():
        async with local_network(tmp_path, [1], model=model, attacks={"r1": Stall}) as net:
            nets.append(net)
            if kind == "stream":
                await net.source.send_stream(endless(), "file")
            await net.source.send_bytes(noise(1_000_000), "file")

    async def test():
        task = asyncio.create_task(program())
        await until(lambda: nets and nets[0].sink.counts().generations)
        await cancel(task)

    run(test())
    assert not (tmp_path / "sink/file").exists()


def test_a_send_that_is_cancelled_twice_does_not_end_the_next(run, tmp_path, model):
    async def test():
        async with local_network(tmp_path, [1], model=model) as net:
            task = asyncio.create_task(net.source.send_stream(endless(), "first"))
            await until(lambda: net.sink.counts().generations)
            task.cancel()
            await asyncio.sleep(0)
            await cancel(task)
            await net.source.send_bytes(noise(100_000), "second")
            assert (tmp_path / "sink/second").read_bytes() == noise(100_000)

    run(test())


def test_cancelling_at_any_step_of_opening_or_closing_leaves_nothing(run, tmp_path):
    async def program():
        async with local_network(tmp_path, [1]):
            pass

    async def test():
        for steps in range(1000):
            before, task = holdings(), asyncio.create_task(program())
            for _ in range(steps):
                await asyncio.sleep(0)
            if task.done():
                return task.result()
            await cancel(task)
            assert holdings() == before, f"cancelled after {steps} steps"
        pytest.fail("the program never ran to its end")

    run(test())


def test_a_cancelled_send_tells_the_sink_and_can_be_repeated(run, tmp_path, model):
    async def test():
        data, stall = noise(1_000_000), Stall()
        async with local_network(tmp_path, [1], model=model, attacks={"r1": stall}) as net:
            task = asyncio.create_task(net.source.send_bytes(data, "file"))
            await until(lambda: net.sink.counts().generations)
            await cancel(task)
            with pytest.raises(UndeliveredError, match="interrupted"):
                await anext(net.sink)
            stall.active = False
            await net.source.send_bytes(data, "file")
            assert (await anext(net.sink)).path.read_bytes() == data

    run(test())


def test_closing_a_source_fails_its_sends(run):
    async def test():
        async with Source(on_loopback(shapes.layered([1])), bytes(32)) as source:
            task = asyncio.create_task(source.send_stream(endless(), "file"))
            await asyncio.sleep(0)
        for send in task, source.send_bytes(b"", "late"):
            with pytest.raises(TransferError, match="closed"):
                await send

    run(test())


def test_a_port_in_use_leaves_nothing(run):
    async def test():
        network = on_loopback(shapes.layered([1]))
        async with Relay(network, "r1"):
            with pytest.raises(ConfigError, match="already in use"):
                async with Relay(network, "r1"):
                    pass

    run(test())


async def test_an_attack_that_raises_fails_the_test_around_it(tmp_path):
    class Buggy(Attack):
        def tamper(self, packets):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        async with local_network(tmp_path, [2], attacks={"r1": Buggy}) as net:
            await net.source.send_bytes(b"arrives by r2", "file")
    assert (tmp_path / "sink/file").exists()


async def test_a_node_is_opened_exactly_once():
    relay = Relay(on_loopback(shapes.layered([1])), "r1")
    with pytest.raises(RuntimeError, match="async with"):
        await relay.serve_forever()
    async with relay:
        pass
    with pytest.raises(RuntimeError, match="only once"):
        await relay.__aenter__()


PROGRAM = """
import asyncio, logging, os, sys
import rrnc_net
assert not {"numpy", "structlog", "uvloop"} & set(sys.modules)
policy = asyncio.get_event_loop_policy()
from rrnc_net import *
from rrnc_net.daemon.keyfile import write_key
from rrnc_net.testing import local_network
import structlog
assert not structlog.is_configured() and not logging.root.handlers
assert asyncio.get_event_loop_policy() is policy

async def main():
    async with local_network(".", [1]) as net:
        await net.source.send_bytes(b"x", "file")

write_key("key")
os.chmod("key", 0o644)
load_key("key")
asyncio.run(main())
"""


def test_a_program_keeps_its_output_its_logging_and_its_loop(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.path.dirname(rrnc_net.__path__[0])}
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", PROGRAM],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=DEADLINE_SECONDS,
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "other users can read the key file" in done.stderr


def test_no_module_of_a_daemon_logs_past_the_helper():
    folder = Path(rrnc_net.__path__[0], "daemon")
    users = [path.name for path in folder.rglob("*.py") if "import structlog" in path.read_text()]
    assert users == ["log.py"]


def test_the_public_names_are_all_that_is_offered():
    assert sorted(sum(rrnc_net._HOMES.values(), ())) == sorted(rrnc_net.__all__)
    with pytest.raises(AttributeError):
        rrnc_net.SinkDaemon  # noqa: B018
