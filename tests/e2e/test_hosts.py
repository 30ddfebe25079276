"""Each node on a host of its own, with real loss, shaping and MTUs."""

import time
from itertools import permutations
from subprocess import PIPE

import pytest

from rrnc_net.network.model import Address
from tests.e2e.helpers import (
    LONG,
    SHARED,
    SIDE,
    SLOW,
    Resolver,
    assert_delivered,
    random_file,
    under_way,
)
from tests.support.internet import CORE
from tests.support.processes import PORT

pytestmark = pytest.mark.slow


def wire(cluster, **properties):
    """Lay the network's links, and a clean one for the side socket if that has none."""
    pairs = [(link.sender, link.receiver) for link in cluster.network.links]
    for pair in pairs:
        cluster.hosts.link(*pair, **properties)
    if cluster.network.model == SIDE and ("source", "sink") not in pairs:
        cluster.hosts.link("source", "sink")


def transfer(cluster, path):
    sink, source = cluster.sink("--once"), cluster.source(path)
    assert_delivered(cluster, path, source, sink)
    return source, sink


@pytest.mark.parametrize(("model", "declared"), [(SHARED, 20_000_000), (SIDE, None)])
def test_a_shaped_chain_that_loses_a_tenth_on_each_hop(deploy, model, declared):
    cluster = deploy([1, 1], model, namespaces=True, rate=declared)
    wire(cluster, rate=20e6, loss=0.1)
    cluster.relays()
    source, _ = transfer(cluster, random_file(cluster, LONG))
    assert source.summary["links"]["r1"]["lost_packets"] > 100


def test_lossy_parallel_paths_with_a_polluting_relay(deploy):
    cluster = deploy([3], SHARED, namespaces=True, rate=10_000_000)
    wire(cluster, rate=10e6, loss=0.03)
    for relay in [
        cluster.relay("--attack", "pollute"),
        *(cluster.relay(node=n) for n in ("r2", "r3")),
    ]:
        relay.up()
    _, sink = transfer(cluster, random_file(cluster, LONG))
    assert [line["neighbour"] for line in sink.lines("polluted packets")] == ["r1"]


def test_a_path_mtu_below_the_configured_one(deploy):
    cluster = deploy([1], SHARED, namespaces=True)
    wire(cluster, mtu=1000)
    cluster.relay()
    source, _ = transfer(cluster, random_file(cluster))
    assert "lower `mtu`" in source.logged("the path is too narrow")["event"]


def test_a_path_that_silently_drops_long_packets_ends_in_a_message_that_names_mtu(deploy, model):
    cluster = deploy([], model, namespaces=True)
    wire(cluster)
    cluster.hosts.drop_over("source", "sink", 1300)
    cluster.sink().up()
    assert "mtu = 1500" in cluster.source(random_file(cluster), "--timeout", "3").failure()


def test_a_side_channel_that_is_up_before_the_link_costs_no_window_of_packets(online):
    cluster = online([1], SIDE, rate=100_000_000)
    path = random_file(cluster, LONG)
    cluster.hosts.set_loss("r1", CORE, 1)
    cluster.relay()
    sink, source = cluster.sink("--once"), cluster.source(path).up()
    source.until(lambda: cluster.count("source", "stages_total"))
    time.sleep(0.1)  # the link's rate would fill a window in half of that
    cluster.hosts.set_loss("r1", CORE, 0)
    assert_delivered(cluster, path, source, sink)
    assert source.summary["links"]["r1"]["lost_packets"] < 200  # a window has over 400


def test_gso_fails_in_mid_transfer(deploy):
    cluster = deploy([], SIDE, namespaces=True, rate=4 * SLOW)
    wire(cluster)
    path, hosts = random_file(cluster, 4 * LONG), cluster.hosts
    sink, source = cluster.sink("--once"), cluster.source(path)
    under_way(sink, cluster.out)
    assert not source.lines("GSO failed")
    hosts.ip("source", f"link set {hosts.device('sink')} mtu 1000")  # GSO cannot fragment
    assert_delivered(cluster, path, source, sink)
    assert len(source.lines("GSO failed")) == 1


def test_hosts_without_ipv6_use_a_names_other_address(deploy):
    cluster = deploy([], SIDE, namespaces=True)
    hosts, dns, path = cluster.hosts, Resolver(cluster.folder), random_file(cluster)
    for host in "source", "sink":
        hosts.sysctl(host, "net.ipv6.conf.all.disable_ipv6", 1)
    wire(cluster)
    dns.publish({"sink.test": ["2001:db8::2", hosts.address("sink")]})
    cluster.network = cluster.network.with_addresses(
        {"sink": Address("sink.test", PORT)}, {"sink": Address("sink.test", PORT + 1)}
    )
    sink = cluster.sink("--once", prelude=dns.prelude)
    assert_delivered(cluster, path, cluster.source(path, prelude=dns.prelude), sink)


def test_hosts_whose_routes_prefer_another_of_their_addresses(deploy):
    cluster = deploy([1], SIDE, namespaces=True)
    wire(cluster)
    hosts, path, everywhere = cluster.hosts, random_file(cluster), ("--bind", "0.0.0.0")
    for number, (here, there) in enumerate(permutations(cluster.network.nodes, 2), 1):
        device, other = hosts.device(there), f"10.78.0.{number}"
        hosts.ip(
            here,
            f"address add {other}/32 dev {device}",
            f"route replace {hosts.address(there)} dev {device} src {other}",
        )
        hosts.ip(
            there, f"route add {other} via {hosts.address(here)} dev {hosts.device(here)} onlink"
        )
    relay, sink = cluster.relay(*everywhere), cluster.sink("--once", *everywhere)
    source = cluster.source(path, *everywhere)
    assert_delivered(cluster, path, source, sink)
    assert not any(node.lines("ignoring a sender") for node in (source, relay, sink))


def test_a_sink_whose_address_changes_is_followed_by_its_name(deploy, model):
    cluster = deploy([1], model, namespaces=True, rate=2 * SLOW)
    wire(cluster)
    hosts, dns, path = cluster.hosts, Resolver(cluster.folder), random_file(cluster, LONG)
    old, new = hosts.address("sink"), "10.78.0.1"
    dns.publish({"sink.test": [old]})
    sides = {"sink": Address("sink.test", PORT + 1)} if model is SIDE else {}
    cluster.network = cluster.network.with_addresses({"sink": Address("sink.test", PORT)}, sides)
    peers = ["r1", "source"] if model is SIDE else ["r1"]
    hosts.ip("sink", f"address add {new}/32 dev lo")
    for peer in peers:
        hosts.ip("sink", f"route replace {hosts.address(peer)} dev {hosts.device(peer)}")
        hosts.ip(peer, f"route add {new} via {old} dev {hosts.device('sink')} onlink")
    # The routine lookup is put off, so a recovery that waits for it never comes.
    prelude = f"{dns.prelude}\nfrom rrnc_net.daemon.udp import names\nnames.SETTLED_SECONDS = 3600"
    cluster.relay(prelude=prelude)
    sink, source = cluster.sink("--once", prelude=prelude), cluster.source(path, prelude=prelude)
    under_way(sink, cluster.out)
    hosts.ip("sink", f"address delete {old}/32 dev lo")
    dns.publish({"sink.test": [new]})
    assert_delivered(cluster, path, source, sink)
    assert sink.logged("name has a new address")["addresses"] == [new]


@pytest.mark.parametrize("bind", [(), ("--bind", "0.0.0.0")], ids=["own", "wildcard"])
def test_a_source_that_loses_its_address_says_so(deploy, bind):
    cluster = deploy([1], SHARED, namespaces=True)
    wire(cluster)
    address = cluster.hosts.address("source")
    source = cluster.source("-", "--timeout", "3", *bind, stdin=PIPE).up()
    cluster.hosts.ip("source", f"address delete {address}/32 dev lo")
    assert source.failure().endswith(f"3 s: this host no longer has the node's address {address}")
    assert source.logged("this host no longer has")["address"] == address
