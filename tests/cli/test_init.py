import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from rrnc_net.network.file import load_network, parse_network
from rrnc_net.network.model import Model


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(rrnc, shlex.split(line))


def addresses(options):
    result = run(f"init - {options}")
    assert result.exit_code == 0, result.output
    return {name: str(node.address) for name, node in parse_network(result.stdout).nodes.items()}


def test_layers_are_meshed_and_the_next_commands_work():
    result = run(
        "init 'my net.toml' --source alice.lan --relay r1.lan,r2.lan --relay r3.lan "
        "--sink bob.lan --rate '100 Mbit/s'"
    )
    network = load_network("my net.toml")
    assert network.downstreams("alice") == network.upstreams("r3") == ("r1", "r2")
    assert {link.rate for link in network.links} == {100_000_000}
    assert "On bob.lan (open UDP 7000 and 7001):" in result.stdout
    steps = [line[7:] for line in result.stdout.splitlines() if line.startswith("  rrnc ")]
    assert [run(step).exit_code for step in steps[:2]] == [0, 0]
    assert Path("bob.key").exists()
    assert steps[-2:] == [
        "sink 'my net.toml' --node bob --key bob.key --out inbox",
        "source 'my net.toml' --node alice --key bob.key FILE...",
    ]


def test_each_sink_gets_its_own_key():
    result = run("init net.toml --source a --sink b,c --model Shared-Secret")
    assert load_network("net.toml").model is Model.SHARED_SECRET
    assert "--key b=b.key --key c=c.key" in result.stdout


def test_ip_addresses_are_named_by_role():
    assert addresses("--source 2001:db8::1 --relay 'hub=[::2]:9000, ::3' --sink [::4]") == {
        "source": "[2001:db8::1]:7000",
        "hub": "[::2]:9000",
        "r1": "[::3]:7000",
        "sink": "[::4]:7000",
    }


def test_nodes_on_one_host_get_their_own_names_and_ports():
    assert addresses("--source localhost --relay localhost,127.0.0.1:7001 --sink localhost") == {
        "source": "localhost:7000",
        "r1": "localhost:7002",
        "r2": "127.0.0.1:7001",
        "sink": "localhost:7003",
    }


@pytest.mark.parametrize(("port", "side"), [(9000, 9001), (65535, 7000)])
def test_the_side_port_follows_the_sinks(port, side):
    run(f"init net.toml --source a --sink b:{port}")
    assert load_network("net.toml").nodes["b"].side.port == side


def test_a_chosen_name_is_not_given_twice():
    names = addresses("--source 192.0.2.1 --relay 192.0.2.2,r1.lan,sink=a --sink 192.0.2.3")
    assert list(names) == ["source", "r2", "r1", "sink", "sink1"]


def test_it_never_overwrites():
    Path("net.toml").write_text("mine")
    assert run("init net.toml --source a --sink b").exit_code == 2
    assert Path("net.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--source a --source b --sink c", "one source"),
        ("--source a --relay , --sink c", "at least one host"),
        ("--source a:1 --sink a:1", "another port"),
        ("--source x=a --sink x=b", "two nodes are named x"),
        ("--source a --sink ../x=b", "cannot name a node"),
        ("--source 'a b' --sink c", "neither a host name"),
        ("--source a --sink b --rate 100", "not a rate"),
    ],
)
def test_a_mistake_writes_nothing(options, cause):
    result = run(f"init net.toml {options}")
    assert (result.exit_code, list(Path().iterdir())) == (2, [])
    assert cause in result.stderr
