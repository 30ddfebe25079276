import contextlib

import pytest

from rrnc_net.network import shapes
from rrnc_net.network.model import Model
from tests.support import netns
from tests.support.processes import Cluster


@pytest.fixture(params=list(Model))
def model(request):
    return request.param


@pytest.fixture
def deploy(tmp_path):
    """Makes a cluster from `shapes.layered`'s arguments. Its namespaces are not linked yet."""
    with contextlib.ExitStack() as cleanup:

        def make(widths, model, *, namespaces=False, loopback="127.0.0.1", **shape):
            network = shapes.layered(widths, model=model, **shape)
            if namespaces and (reason := netns.available()):
                pytest.skip(reason)
            hosts = cleanup.enter_context(netns.Hosts(network.nodes)) if namespaces else None
            return cleanup.enter_context(Cluster(tmp_path, network, hosts, loopback))

        yield make
