"""Mistakes on the daemons' command lines: exit status 2, and a message that names the cause."""

import os
import shlex

import pytest
import structlog
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from rrnc_net.daemon.keyfile import ensure_identity, write_key
from rrnc_net.network import shapes
from rrnc_net.network.render import render_network
from rrnc_net.protocol.crypto.identity import public_bytes

SOURCE = "source net.toml --node source"
SINK = "sink net.toml --node sink1"
V2 = shapes.layered([2])
RELAY = "relay v2.toml --identity r1.id"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.toml").write_text(render_network(shapes.layered([1], sinks=2)))
    (tmp_path / "direct.toml").write_text(render_network(shapes.layered([])))
    (tmp_path / "file").write_text("content")
    os.mkfifo("pipe")
    write_key("key")
    keys = {name: public_bytes(ensure_identity(tmp_path / f"{name}.id")) for name in V2.nodes}
    (tmp_path / "v2.toml").write_text(render_network(V2.with_public_keys(keys)))
    ensure_identity(tmp_path / "stranger.id")
    yield
    structlog.reset_defaults()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sink net.toml --key key --out inbox", "add --node to say which sink this is (sink1"),
        ("relay direct.toml", "has no relay"),
        ("relay missing.toml --node r1", "missing.toml"),
        ("relay net.toml --node r7", "relays in the file: r1"),
        ("relay net.toml --node sink1", "sink1 is a sink, not a relay"),
        ("relay net.toml --node r1 --attack polute", "pollute"),
        ("relay net.toml --node r1 --bind 'a b'", "neither a host name nor"),
        ("relay net.toml --node r1 --metrics 9464", "--metrics"),
        ("relay net.toml --node r1 --log-level loud", "--log-level"),
        (f"{SOURCE} --key key", "give either PATH"),
        (f"{SOURCE} --key key file --watch .", "give either PATH"),
        (f"{SOURCE} --key key file -", "standard input (-) cannot be sent together"),
        (f"{SOURCE} --key key file --watch-state state", "needs --watch"),
        (f"{SOURCE} --key key file --name other", "--name is for standard input"),
        (f"{SOURCE} --key key --watch missing", "cannot watch missing"),
        (f"{SOURCE} --key key missing", "missing"),
        (f"{SOURCE} --key key --watch ''", "--watch is empty"),
        (f"{SOURCE} --key key ''", "cannot"),
        (f"{SOURCE} --key key pipe", "standard input"),
        (f"{SOURCE} --key key file --timeout 0", "seconds above 0"),
        (f"{SOURCE} --key key file --timeout nan", "seconds above 0"),
        (f"{SOURCE} --key key file --timeout 5s", "seconds above 0"),
        (f"{SOURCE} --key missing file", "missing"),
        (f"{SOURCE} --key file file", "not an rrnc key"),
        (f"{SOURCE} --key sink1=key file", "add --key sink2=FILE"),
        (f"{SOURCE} --key sink3=key file", "sinks in the file"),
        (f"{SOURCE} --key key --key key file", "given twice"),
        ("source net.toml --node r1 --key key file", "r1 is a relay, not a source"),
        (f"{SINK} --key key", "--out"),
        (f"{SINK} --key key --out - --json", "cannot both have standard output"),
        (f"{SINK} --key key --out file", "cannot use file as the output folder"),
        (f"{SINK} --key key --out ''", "--out"),
        ("sink net.toml --node source --key key --out inbox", "source is a source, not a sink"),
        (f"{SINK} --out inbox", "version 1; add --key FILE"),
        (f"{SINK} --identity sink.id --out inbox", "the network file is of version 1"),
        ("relay net.toml --identity file", "the network file is of version 1"),
        ("relay v2.toml --node r1", "version 2; add --identity FILE"),
        ("sink v2.toml --key key --out inbox", "version 2; add --identity FILE"),
        ("relay v2.toml --identity stranger.id", "belongs to no node"),
        ("relay v2.toml --identity sink.id", "the identity of the sink sink, not of a relay"),
        (f"{RELAY} --node r2", "the identity of r1, not of r2"),
        ("sink v2.toml --node sink --identity r1.id --out inbox", "identity of r1, not of sink"),
        ("relay v2.toml --identity key", "key is a key, not an identity"),
        ("relay v2.toml --identity rrnc-identity-1:0123", "not the key itself"),
        ("sink v2.toml --identity sink.id --key sink.id --out inbox", "an identity, not a key"),
        (f"{RELAY} --via lo", "write NEIGHBOUR=INTERFACE"),
        (f"{RELAY} --via sink=", "write NEIGHBOUR=INTERFACE"),
        (f"{RELAY} --via sinc=lo", "did you mean 'sink'?"),
        (f"{RELAY} --via r2=lo", "r1 has no link with 'r2'"),
        (f"{RELAY} --via sink=lo --via sink=lo", "'sink' twice"),
        (f"{RELAY} --via sink=nosuch0", "no interface 'nosuch0'"),
        (f"{RELAY} --via sink=0.0.0.0", "not an address of this host"),
        ("relay net.toml --via sink1=lo", "needs a network file of version 2"),
        (f"{RELAY} --bwlimit 500", "write a number and a unit"),
        (f"{RELAY} --bwlimit 5MB/s", "byte"),
        ("relay net.toml --bwlimit 1kbit", "below 32 kbit/s"),
    ],
)
def test_wrong_usage(line, cause):
    result = CliRunner().invoke(rrnc, shlex.split(line))
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
    assert not os.path.exists("inbox")
