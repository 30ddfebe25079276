"""In version 2, a path that silently drops long packets is named, with the mtu that works."""

from dataclasses import replace
from signal import SIGTERM

import pytest

from tests.e2e.helpers import SHARED, SIDE, assert_delivered, random_file
from tests.support.internet import CORE

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("sender", "receiver", "model"), [("source", "r1", SHARED), ("r1", "sink", SIDE)]
)
def test_the_source_names_the_link_and_an_mtu_that_works(online, sender, receiver, model):
    cluster = online([1], model)
    cluster.hosts.drop_over(CORE, receiver, 1280)
    advice = f"the path from {sender} to {receiver} drops packets over 1280 bytes; set mtu = 1280 "
    (outbox := cluster.folder / "outbox").mkdir()
    path = random_file(cluster, name="outbox/data.bin")
    relay, sink = cluster.relay(), cluster.sink()
    # One that watches tries again, so it does no harm if a timeout comes before the finding.
    source = cluster.source("--watch", outbox, "--timeout", "2")
    assert source.logged(advice)["mtu"] == 1280
    source.until(lambda: any(advice in line["reason"] for line in source.lines("not delivered")))
    for node in source, relay, sink:
        node.finish(SIGTERM)

    cluster.network = replace(cluster.network, mtu=1280)
    relay, sink, source = cluster.relay(), cluster.sink("--once"), cluster.source(path)
    assert_delivered(cluster, path, source, sink)
    assert not any(node.lines("the path") for node in (source, relay, sink))
