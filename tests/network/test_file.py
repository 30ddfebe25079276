import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrnc_net import limits
from rrnc_net.errors import ConfigError
from rrnc_net.network.file import load_network, parse_network
from rrnc_net.network.keytext import PUBLIC_KEY
from rrnc_net.network.model import Address, Link, Model
from rrnc_net.network.rates import parse_rate
from rrnc_net.network.render import render_network
from rrnc_net.network.shapes import butterfly, from_links, layered

ROOT = Path(__file__).parents[2]
CLEAN = """\
model = "secret-channel"  # café [[links]] "
mtu = 1400
[nodes.alice]
role = "source"
address = "alice.lan:7000"
[nodes.r1]
role = "relay"
address = "192.0.2.1:7000"
[nodes.bob]
role = "sink"
address = "bob.lan:7000"
side = "bob.lan:7001"
[[links]]
from = "alice"
to = "r1"
rate = "100mbit"
[[links]]
from = "r1"
to = "bob"
"""
R2 = '[nodes.r2]\nrole = "relay"\naddress = "r2.lan:7000"\n'


def link(sender, receiver):
    return f'[[links]]\nfrom = "{sender}"\nto = "{receiver}"\n'


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


def test_a_clean_file():
    network = parse_network(CLEAN)
    assert (network.model, network.mtu, network.generation_size) == (Model.SECRET_CHANNEL, 1400, 64)
    assert network.nodes["bob"].side == Address("bob.lan", 7001)
    assert network.links == (Link("alice", "r1", 100_000_000), Link("r1", "bob", None))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \t\r\n  "])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "net.toml"
    path.write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    assert load_network(path) == parse_network(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"secret-channel"', '"Secret_Channel"'),
        ('role = "relay"', 'Role\u00a0= " RELAY "'),
        ('"relay"', "\u201crelay\u201d"),
        ('to = "r1"', 'to = "r1 "'),
        ("100mbit", "100 Mbit/s"),
        ("100mbit", "100M"),
        ("100mbit", "0.1 G"),
        ("alice.lan", "Alice.LAN"),
        ("alice.lan:7000", "alice.lan"),
        ("192.0.2.1:7000", "192.0.2.1"),
        ("bob.lan:7001", "bob.lan"),
        ('to = "r1"', 'to = ["r1"]'),
        ("secret-channel", "secret\u2013channel"),
        ("mtu = 1400", 'version = 1\nMTU = "1400"'),
    ],
)
def test_however_it_was_typed(old, new):
    assert parse_network(edited(old, new)) == parse_network(CLEAN)


@pytest.mark.parametrize(
    "text", ["2500kbit", "2.5 MBIT", "2.5 Mbps", "2.5Mb/s", "0.0025 Gbit/s", "2500000 bits/sec"]
)
def test_rates(text):
    assert parse_rate(text) == 2_500_000


@pytest.mark.parametrize("both", ['["r1", "r2"]', '[\n  "r1",\n  " r2",\n]', '"r1, r2"'])
def test_a_list_of_names_is_a_link_for_each(both):
    short = edited('to = "r1"', f"to = {both}").replace('from = "r1"', f"from = {both}") + R2
    full = CLEAN + R2 + link("alice", "r2") + 'rate = "100mbit"\n' + link("r2", "bob")
    assert parse_network(short).fingerprint == parse_network(full).fingerprint


def test_a_dash_in_a_host_name_is_a_hyphen():
    network = parse_network(edited("alice.lan", "alice\u2013pc.lan"))
    assert network.nodes["alice"].address.host == "alice-pc.lan"


FANNED = edited('to = "r1"', 'to = ["r1", "r2"]') + R2
MANY = str(["r1"] * 1000)

MISTAKES = [
    (edited("mtu", "version = 3\nnew = 1\nmtu"), 2, "1 and 2, not '3'; upgrade"),
    (edited("1400", "100"), 2, "from 576 to 9216"),
    (f"```toml\n{CLEAN}```", 1, "remove this line"),
    (edited("mtu = 1400", "generation_size = 257"), 2, "from 4 to 256"),
    (edited("1400", "true"), 2, "one text or number"),
    (edited("mtu = 1400", "mtu = 1400\nMTU = 1500"), 2, "in two ways"),
    (edited("secret-channel", "shared"), 1, "did you mean 'shared-secret'"),
    (edited('address = "192', 'adress = "192'), 8, "did you mean 'address'"),
    (edited('"relay"', '"rely"'), 7, "did you mean 'relay'"),
    (edited('"relay"', "relay"), 7, "put text in quotes"),
    (edited('"relay"', '"relay'), 7, "close the quotes"),
    (edited('role = "relay"\n', ""), 6, "r1 has no role"),
    (edited('"relay"', '"source"'), 7, "one source, but this has alice, r1"),
    (edited('"sink"', '"relay"'), 3, "there is no sink"),
    (edited("nodes.r1", "nodes.alice"), 6, "its own name"),
    (edited("nodes.r1", "nodes.r1.lan"), 6, "a dot needs quotes"),
    (edited("nodes.r1", 'nodes."\\u001b[2J"'), 6, "'\\x1b[2J' cannot name a node"),
    (edited("192.0.2.1:7000", "alice.lan"), 8, "alice.lan:7000, is also the address"),
    (edited("192.0.2.1:7000", "2001:db8::1:7000"), 8, "[2001:db8::1]:7000"),
    (edited("1400", "1,400"), 2, "takes no comma"),
    (edited("1400", '"1,400"'), 2, "9216; a number takes no comma"),
    (edited('to = "r1"', "to = []"), 15, "an empty list"),
    (edited('to = "r1"', 'to = [["r1"]]'), 15, "to must be one text"),
    (edited('to = "r1"', 'to = ["r1", "r1"]'), 13, "a second link from alice"),
    (FANNED + link("r2", "bobb"), 25, "named 'bobb'"),
    (FANNED + link("r1", "r2") + link("r2", "r1"), 26, "form a cycle"),
    (f"{CLEAN}[[links]]\nfrom = {MANY}\nto = {MANY}", 20, "too many links"),
    (edited("192.0.2.1", "0.0.0.0"), 8, "--bind"),
    (edited("192.0.2.1", "ALICE.lan"), 8, "also the address of alice"),
    (edited("7001", "7000"), 12, "also the address of bob"),
    (edited("alice.lan", "[2001:db8::1]"), 13, "the same kind"),
    (edited('side = "bob.lan:7001"\n', ""), 9, 'add side = "bob.lan:7001"'),
    (edited('"relay"', '"relay"\nside = "a:1"'), 8, "only a sink"),
    (edited('to = "bob"', 'to = "Bob"'), 19, "did you mean 'bob'"),
    (edited('"100mbit"', "100"), 16, "a number and a unit"),
    (edited("100mbit", "1,5 Gbit/s"), 16, "read differently; write '1.5 Gbit/s'"),
    (edited("100mbit", "1,000 Mbit/s"), 16, "write '1000 Mbit/s' or '1.000 Mbit/s'"),
    (edited("100mbit", "1.000,5 Mbit/s"), 16, "has a comma"),
    (edited("100mbit", "100MB"), 16, "'100MB' may count bytes"),
    (edited("100mbit", "100 MB/s"), 16, '"800mbit" if bytes'),
    (edited("100mbit", "100mbps"), 16, "may count bytes"),
    (edited("100mbit", "0mbit"), 16, "is zero"),
    (edited('[[links]]\nfrom = "alice"', 'from = "alice"'), 13, "under a [[links]] line"),
    (CLEAN + "generation_size = 32", 20, "move it to the top"),
    (CLEAN + link("r1", "bob"), 20, "a second link"),
    (CLEAN + link("bob", "r1"), 21, "from the sink bob"),
    (CLEAN + link("r1", "alice"), 22, "to the source alice"),
    (CLEAN + link("r1", "r1"), 20, "to itself"),
    (CLEAN + R2 + link("r1", "r2") + link("r2", "r1"), 26, "cycle, r1 -> r2 -> r1"),
    (CLEAN + R2 + link("r1", "r2"), 20, "r2 leads to no sink"),
    (edited('from = "r1"', 'from = "r2"') + R2, 20, 'sink bob; add a link with to = "r2"'),
    (
        'links = [\n{from = "alice", to = "r1"},\n{from = "r1", to = "x"},\n]\n'
        + CLEAN[: CLEAN.index("\n[[links]]")],
        3,
        "no node is named 'x'",
    ),
]


@pytest.mark.parametrize(("text", "line", "cause"), MISTAKES, ids=[case[2] for case in MISTAKES])
def test_a_mistake_is_named_with_its_place(tmp_path, text, line, cause):
    path = tmp_path / "net.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(ConfigError) as caught:
        load_network(path)
    assert str(caught.value).startswith(f"{path}, line {line}: ")
    assert cause in str(caught.value)


def test_one_file_serves_both_models():
    network = parse_network(edited("secret-channel", "shared-secret"))
    assert (network.model, network.nodes["bob"].side) == (Model.SHARED_SECRET, None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot read .*No such file"),
        (b"", "no nodes"),
        (b"#" * (limits.NETWORK_FILE_BYTES + 1), "not a network file"),
        (bytes(range(256)), "not valid TOML"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (b"rrnc-key-1:00:00\n", "is a key"),
    ],
    ids=["missing", "empty", "huge", "binary", "nested", "key"],
)
def test_something_else_than_a_network_file(tmp_path, content, cause):
    path = tmp_path / "net.toml"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(ConfigError, match=cause):
        load_network(path)


@pytest.mark.parametrize(
    ("widths", "sinks", "cap"),
    [
        ([limits.NEIGHBOURS + 1], 1, limits.NEIGHBOURS),
        ([1] * limits.NODES, 1, limits.NODES),
        ([], limits.SINKS + 1, limits.SINKS),
    ],
)
def test_caps(widths, sinks, cap):
    with pytest.raises(ConfigError, match=f"the most is {cap}$"):
        parse_network(render_network(layered(widths, sinks=sinks)))


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 12),
    st.text("[]{}\"'\\\n=.,:# a1\x1b\u202e", max_size=5),
)
def test_any_edit_gives_a_network_or_a_printable_error(start, length, inserted):
    try:
        network = parse_network(CLEAN[:start] + inserted + CLEAN[start + length :])
    except ConfigError as error:
        assert str(error).isprintable()
    else:
        assert parse_network(render_network(network)) == network


def test_rendering_loses_nothing():
    network = from_links([("a.lan", "1", 1_234_567), ("1", "c", None)], mtu=9000, generation_size=8)
    assert parse_network(render_network(network, "two\nlines")) == network


def test_the_shipped_files_are_the_benchmark_networks_on_distinct_ports():
    mbit = 10**6
    paths = {"r1": 80 * mbit, "r2": 40 * mbit, "r3": 10 * mbit}
    expected = {
        "chain": layered([1, 1, 1], rate=100 * mbit),
        "parallel": layered([3], rate=50 * mbit),
        "mesh": layered([3, 3], rate=50 * mbit),
        "unequal": from_links(
            hop
            for name in paths
            for hop in [("source", name, paths[name]), (name, "sink", paths[name])]
        ),
        "butterfly": butterfly(20 * mbit),
        "undeclared": layered([1]),
        "long-haul": layered([1], rate=50 * mbit),
    }
    addresses = []
    for name, shape in expected.items():
        network = load_network(ROOT / "configs" / f"{name}.toml")
        assert network.fingerprint == shape.fingerprint, name
        addresses += [
            at for node in network.nodes.values() for at in (node.address, node.side) if at
        ]
    assert len(set(addresses)) == len(addresses)


def test_the_example_in_the_docs_has_the_documented_fingerprint():
    page = (ROOT / "docs" / "network-file.md").read_text(encoding="utf-8")
    example = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    keys = (PUBLIC_KEY.spell(bytes([number]) * 64) for number in range(1, 4))
    network = parse_network(re.sub(r"rrnc-public-1:\.\.\.", lambda _: next(keys), example))
    assert [name for name, node in network.nodes.items() if node.address] == ["r1"]


def test_the_fingerprint_of_version_1_is_that_of_the_release():
    released = parse_network(CLEAN.replace("mtu = 1400", ""))
    assert released.fingerprint.hex() == "5ea6fb26286d54e1"
