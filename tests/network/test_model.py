from dataclasses import replace

import pytest

from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address, Model, Role
from rrnc_net.network.shapes import butterfly, layered


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("Relay.LAN:7000", "relay.lan:7000"),
        (" 192.0.2.1 : 7000 ", "192.0.2.1:7000"),
        ("[2001:DB8:0::1]:7000", "[2001:db8::1]:7000"),
        ("[fe80::1%eth0]:7000", "[fe80::1%eth0]:7000"),
        ("compose_relay_1:7000", "compose_relay_1:7000"),
        ("bücher.lan:7000", "xn--bcher-kva.lan:7000"),
    ],
)
def test_an_address_has_one_spelling(text, canonical):
    assert str(Address.parse(text)) == canonical
    assert Address.parse(canonical) == Address.parse(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("relay.lan", "no port"),
        ("relay.lan:70000", "above 65535"),
        ("::1:7000", r"\[2001:db8::1\]:7000"),
        ("udp://relay.lan:7000", "host:port"),
        ("[relay.lan]:7000", "not an IPv6"),
        ("192.168.001.010:7000", "neither"),
        ("a..b:7000", "neither"),
        (":7000", "neither"),
        ("a\x1b(0:7000", r"\\x1b"),
    ],
)
def test_a_wrong_address_is_explained(text, cause):
    with pytest.raises(ConfigError, match=cause):
        Address.parse(text)


def test_shapes_have_their_roles_and_neighbours():
    network = layered([2, 1], sinks=2, rate=5)
    assert (network.source, network.relays) == ("source", ("r1", "r2", "r3"))
    assert network.sinks == network.downstreams("r3") == ("sink1", "sink2")
    assert network.upstreams("r3") == ("r1", "r2")
    assert (network.rate("r1", "r3"), network.row_bytes) == (5, 1408)
    assert butterfly().upstreams("sink2") == ("r2", "r4")


def test_the_fingerprint_ignores_order_and_addresses():
    network = layered([2])
    moved = network.with_addresses({"r1": Address("a.lan", 1)}, {"sink": Address("b.lan", 2)})
    assert (moved.nodes["r1"].address.host, moved.nodes["sink"].side.host) == ("a.lan", "b.lan")
    turned = replace(moved, nodes=dict(reversed(moved.nodes.items())), links=moved.links[::-1])
    assert turned.fingerprint == network.fingerprint


def test_the_fingerprint_covers_all_else():
    network = layered([2])
    variants = [
        network,
        layered([2], model=Model.SHARED_SECRET),
        layered([2], mtu=1400),
        layered([2], generation_size=32),
        layered([2], rate=1),
        layered([1, 1]),
        replace(network, links=network.links[1:]),
    ]
    assert len({variant.fingerprint for variant in variants}) == len(variants)


def test_a_wrong_node_is_explained():
    network = layered([2])
    assert network.node("r2", Role.RELAY).name == "r2"
    with pytest.raises(ConfigError, match=r"sink is a sink, not a relay .*r1, r2"):
        network.node("sink", Role.RELAY)
    with pytest.raises(ConfigError, match="did you mean 'r1'"):
        network.node("R1", Role.RELAY)
