import asyncio
import collections
import contextlib
import socket

import pytest
import structlog.testing
import uvloop

from rrnc_net.daemon.udp import batches, names
from tests.daemon.udp.rig import Rig
from tests.support import netns


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop, "asyncio": asyncio.SelectorEventLoop}


@pytest.fixture
async def rig(logs, dns):
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    with contextlib.ExitStack() as cleanup:
        yield Rig(cleanup)
    assert not errors


@pytest.fixture
def logs():
    with structlog.testing.capture_logs() as lines:
        yield lines


class FakeResolver:
    def __init__(self):
        self.records = {}
        self.lookups = collections.Counter()

    def getaddrinfo(self, name, port, type):
        self.lookups[name] += 1
        if name not in self.records:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [
            (socket.AF_INET6, type, 0, "", (host, 0, 0, 0))
            if ":" in host
            else (socket.AF_INET, type, 0, "", (host, 0))
            for host in self.records[name]
        ]


@pytest.fixture
def dns(monkeypatch):
    resolver = FakeResolver()
    monkeypatch.setattr(socket, "getaddrinfo", resolver.getaddrinfo)
    monkeypatch.setattr(names, "HURRIED_SECONDS", 0.01)
    monkeypatch.setattr(names, "START_SECONDS", 20)
    monkeypatch.setattr(names, "SETTLED_SECONDS", 3600)
    return resolver


@pytest.fixture(params=["c", "python"])
def implementation(request, monkeypatch):
    if request.param == "c" and not batches.NATIVE:
        pytest.skip("the _mmsg extension is not built")
    monkeypatch.setattr(batches, "NATIVE", request.param == "c")


@pytest.fixture(params=["on", "off"])
def offload(request, monkeypatch, implementation):
    monkeypatch.setenv("RRNC_OFFLOAD", request.param)
    return request.param


@pytest.fixture
def hosts():
    if reason := netns.available():
        pytest.skip(reason)
    with netns.Hosts(["a", "b", "c"]) as hosts:
        yield hosts
