"""`--bwlimit` on one host, where no link has a rate."""

import pytest

from rrnc_net.protocol.generations import generation_bytes
from tests.e2e.helpers import SHARED, SIDE, assert_delivered, random_file

pytestmark = pytest.mark.slow

SIZE, LIMIT = 800_000, 6_000_000  # without the limit, it takes a tenth as long


@pytest.mark.parametrize(("version", "model"), [(1, SHARED), (2, SIDE)])
@pytest.mark.parametrize("capped", ["source", "relay", "sink"])
def test_one_host_caps_the_transfer(deploy, capped, version, model):
    cluster = deploy([1], model, version=version)
    path = random_file(cluster, SIZE)
    options = {"source": [], "relay": [], "sink": []} | {capped: ["--bwlimit", f"{LIMIT}bit"]}
    relay, sink = cluster.relay(*options["relay"]), cluster.sink("--once", *options["sink"])
    relay.up()
    sink.up()
    source = cluster.source(path, *options["source"])
    assert_delivered(cluster, path, source, sink)
    burst = 2 * generation_bytes(cluster.network)  # a sink counts in whole generations
    assert source.summary["seconds"] > (SIZE - burst) * 8 / LIMIT
