import contextlib

import pytest

from rrnc_net.network import shapes
from rrnc_net.network.model import Address, Model
from tests.support import netns
from tests.support.internet import Internet
from tests.support.processes import PORT, Cluster


@pytest.fixture(params=list(Model))
def model(request):
    return request.param


@pytest.fixture
def deploy(tmp_path):
    """Makes a cluster from `shapes.layered`'s arguments. Its namespaces are not linked yet."""
    with contextlib.ExitStack() as cleanup:

        def make(widths, model, *, namespaces=False, loopback="127.0.0.1", version=1, **shape):
            network = shapes.layered(widths, model=model, **shape)
            if namespaces and (reason := netns.available()):
                pytest.skip(reason)
            hosts = cleanup.enter_context(netns.Hosts(network.nodes)) if namespaces else None
            return cleanup.enter_context(Cluster(tmp_path, network, hosts, loopback, version))

        yield make


@pytest.fixture
def online(tmp_path):
    """Makes a cluster of version 2 on an `Internet`. A node behind a gateway has no address."""
    if reason := netns.available():
        pytest.skip(reason)
    with contextlib.ExitStack() as cleanup:

        def make(widths, model, gateways=None, *, others=(), **shape):
            network = shapes.layered(widths, model=model, **shape)
            hosts = cleanup.enter_context(Internet([*network.nodes, *others], gateways))
            cluster = Cluster(tmp_path, network, hosts, version=2, metrics=True)
            hidden = dict.fromkeys((gateways or {}).values())
            sides = dict(hidden)
            if model is Model.SECRET_CHANNEL and "sink" in hidden:
                sides["source"] = Address(hosts.address("source"), PORT + 1)
            cluster.network = cluster.network.with_addresses(hidden, sides)
            return cleanup.enter_context(cluster)

        yield make
