"""Neighbours whose network files disagree on who they are."""

from dataclasses import replace

from tests.e2e.helpers import SHARED
from tests.support.identities import with_identities


def test_files_of_two_versions(deploy):
    cluster = deploy([1], SHARED, version=2)
    nodes = {name: replace(node, public_key=b"") for name, node in cluster.network.nodes.items()}
    old = cluster.relay(network=replace(cluster.network, nodes=nodes, version=1)).up()
    cluster.sink()
    assert old.logged("a node uses a network file of another version")["node"] == "sink"


def test_files_with_differing_public_keys(deploy):
    cluster = deploy([1], SHARED, version=2)
    (elsewhere := cluster.folder / "elsewhere").mkdir()
    stale = with_identities(cluster.network, elsewhere).nodes["r1"]
    sink = cluster.sink(
        network=replace(cluster.network, nodes={**cluster.network.nodes, "r1": stale})
    )
    relay = cluster.relay()
    for node, other in (relay, "sink"), (sink, "r1"):
        assert node.logged("a node dials with an identity that")["node"] == other
        assert not node.lines("link is up")
