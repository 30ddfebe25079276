"""Network files of version 2, and their mistakes."""

import pytest

from rrnc_net.errors import ConfigError
from rrnc_net.network.file import parse_network
from rrnc_net.network.keytext import IDENTITY, KEY, PUBLIC_KEY
from rrnc_net.network.model import Address
from rrnc_net.network.render import render_network

ALICE, R1, BOB, OTHER = (PUBLIC_KEY.spell(bytes(range(n, n + 64))) for n in range(4))
SIDE = 'side = "bob.lan"\n'
CLEAN = f"""\
version = 2
[nodes.alice]
role = "source"
public_key = "{ALICE}"
[nodes.r1]
role = "relay"
public_key = "{R1}"
address = "r1.lan"
[nodes.bob]
role = "sink"
public_key = "{BOB}"
{SIDE}[[links]]
from = "alice"
to = "r1"
[[links]]
from = "r1"
to = "bob"
"""


def complaint(old, new):
    assert old in CLEAN
    with pytest.raises(ConfigError) as caught:
        parse_network(CLEAN.replace(old, new, 1), "net.toml")
    return str(caught.value)


def test_it_is_read_and_written_again():
    network = parse_network(CLEAN)
    assert (network.version, network.nodes["alice"].address) == (2, None)
    assert network.nodes["r1"].public_key == bytes(range(1, 65))
    assert parse_network(render_network(network)) == network


def test_the_source_may_have_the_side_socket():
    text = CLEAN.replace(SIDE, "").replace("[nodes.r1]", 'side = "alice.lan"\n[nodes.r1]')
    nodes = parse_network(text).nodes
    assert (nodes["alice"].side, nodes["bob"].side) == (Address("alice.lan", 7001), None)


def test_the_fingerprint_covers_public_keys_but_not_addresses():
    fingerprint = parse_network(CLEAN).fingerprint
    assert parse_network(CLEAN.replace("r1.lan", "elsewhere")).fingerprint == fingerprint
    assert parse_network(CLEAN.replace(BOB, OTHER)).fingerprint != fingerprint


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        (BOB, R1, 11, "bob has the same public key as r1"),
        ('address = "r1.lan"', "", 13, "neither alice nor r1 has an address"),
        ("version = 2", "", 4, "put version = 2 at the top"),
        ("version = 2", "version = 1", 4, "public keys belong to version 2"),
        ("version = 2", "version = 3", 1, "upgrade rrnc-net"),
        (f'public_key = "{R1}"', "", 5, "r1 has no public_key"),
        (R1, "", 7, "is empty"),
        (R1, "keys/r1.pub", 7, "not an rrnc public key"),
        (R1, R1[:-20], 7, "characters are missing"),
        (R1, R1.replace("0a", "a0"), 7, "checksum is wrong"),
        (R1, f"{R1} {OTHER}", 7, "holds 2 keys"),
        (SIDE, "", 9, 'set model = "shared-secret"'),
        (SIDE, 'address = "bob.lan"\n', 9, 'add side = "bob.lan:7001"'),
        ("[nodes.bob]", 'side = "r1.lan"\n[nodes.bob]', 9, "only a sink or the source"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_named_with_its_line(old, new, line, cause):
    message = complaint(old, new)
    assert message.startswith(f"net.toml, line {line}: ") and cause in message


@pytest.mark.parametrize("kind", [IDENTITY, KEY], ids=lambda kind: kind.word)
@pytest.mark.parametrize(
    "old",
    [R1, f'"{R1}"', "r1.lan", "relay", 'role = "relay"', "nodes.r1", "version = 2"],
    ids=lambda old: old[:12],
)
def test_a_pasted_secret_is_never_shown(kind, old):
    message = complaint(old, kind.spell(b"\xab" * 32))
    assert "abab" not in message
    assert old != R1 or f"is {kind.a_noun}, not a public key" in message


@pytest.mark.parametrize(
    "pasted",
    [
        f'" {R1} "',
        f"'{R1}'",
        f'"{R1.upper()}"',
        f"\u201c{R1}\u201d",
        '"' + R1.replace("-", "\u2013") + '"',
        f'"{R1[:58]}\n{R1[58:130]}\n{R1[130:]}"',
        f'"{R1[:58]}\r\n    {R1[58:]}"',
        f'"{R1}\n"',
        f'"""\n{R1[:58]}\n{R1[58:]}\n"""',
        f'"{R1[:5]}\n{R1[5:]}"',
        '"' + R1[:58].replace("-", "\u2013") + f'\n{R1[58:]}"',
    ],
    ids=range(11),
)
def test_a_public_key_survives_pasting(pasted):
    assert parse_network(CLEAN.replace(f'"{R1}"', pasted)) == parse_network(CLEAN)
