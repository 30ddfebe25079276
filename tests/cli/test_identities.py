"""`rrnc identity`, `rrnc init --keys`, and the commands that need no private key."""

import json
import shlex
import shutil
import stat
from pathlib import Path

import pytest
from click.testing import CliRunner

from rrnc_net import load_identity, load_network
from rrnc_net.cli.main import rrnc
from rrnc_net.network.keytext import PUBLIC_KEY
from rrnc_net.network.model import Model

INIT = "init net.toml --keys keys --source alice.lan --relay r1.lan --sink bob.lan"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, status=0):
    result = CliRunner().invoke(rrnc, shlex.split(line))
    assert result.exit_code == status, result.output
    return result


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def files():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def public_keys():
    nodes = load_network("net.toml").nodes
    return {name: PUBLIC_KEY.spell(node.public_key) for name, node in nodes.items()}


def test_identity_makes_a_private_file_once_and_prints_only_the_public_key():
    first, before = run("identity a.id"), files()
    assert first.output == f"{load_identity('a.id').public_key}\n"
    assert mode("a.id") == 0o600
    assert run("identity a.id").output == first.output != run("identity b.id").output
    assert files()["a.id"] == before["a.id"]


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("-", "never printed"),
        ("keys", "Is a directory"),
        ("no/a.id", "cannot write no/a.id"),
        ("net.toml", "is not an rrnc identity"),
        ("a.pub", "is a public key, not an identity"),
        ("cut.id", "damaged"),
    ],
)
def test_identity_replaces_nothing(file, cause):
    run(INIT)
    Path("a.pub").write_text(run("identity keys/bob.id").stdout)
    Path("cut.id").write_text(Path("keys/bob.id").read_text()[:-4])
    before, result = files(), run(f"identity {file}", 2)
    assert cause in result.stderr
    assert (result.stdout, files()) == ("", before)


def test_init_writes_an_identity_for_each_node():
    steps = run(INIT).stdout
    assert load_network("net.toml").version == 2
    assert mode("keys") == 0o700
    assert sorted(public_keys()) == ["alice", "bob", "r1"]
    for name, key in public_keys().items():
        assert (load_identity(f"keys/{name}.id").public_key, mode(f"keys/{name}.id")) == (
            key,
            0o600,
        )
        assert f"--node {name} --identity keys/{name}.id" in steps
    assert "rrnc-identity-" not in steps + Path("net.toml").read_text()


def test_init_uses_the_identities_and_public_keys_that_are_there():
    Path("keys").mkdir()
    alice, bob = (run(f"identity {file}").stdout.strip() for file in ("keys/alice.id", "bob.id"))
    Path("keys/bob.pub").write_text(f"{bob[:72]}\r\n{bob[72:]}\r\n", encoding="utf-16")
    steps = run(INIT).stdout
    assert (public_keys()["alice"], public_keys()["bob"]) == (alice, bob)
    assert not Path("keys/bob.id").exists()
    assert "identities for r1 in keys" in steps and "--identity bob.id" in steps


@pytest.mark.parametrize(
    ("original", "copy", "cause"),
    [
        ("bob.id", "keys/bob.pub", "is an identity, not a public key"),
        ("bob.pub", "keys/alice.pub", "keys/alice.pub is not the public key of keys/alice.id"),
        ("keys/alice.id", "keys/bob.id", "bob has the same public key as alice"),
    ],
)
def test_init_names_a_mix_up_in_the_folder(original, copy, cause):
    Path("keys").mkdir()
    run("identity keys/alice.id")
    Path("bob.pub").write_text(run("identity bob.id").stdout)
    shutil.copy(original, copy)
    before = files()
    assert cause in run(INIT, 2).stderr
    assert files() == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (INIT.replace("net.toml --keys keys", "taken --keys a/b/keys"), "already exists"),
        (INIT.replace("net.toml", "no/net.toml"), "cannot write"),
        (INIT.replace("keys keys", "keys taken/keys"), "cannot make the folder taken"),
        (f"{INIT} --nat alice,r1", "neither alice nor r1 has an address"),
        (f"{INIT} --nat alice,bob --model secret-channel", "needs an address at bob or at alice"),
        (f"{INIT} --nat carol", "no node is named 'carol'"),
        (INIT.replace("--keys keys", "--nat bob"), "add --keys DIR"),
    ],
)
def test_a_failed_init_leaves_nothing_behind(line, cause):
    Path("taken").write_bytes(b"mine")
    assert cause in run(line, 2).stderr
    assert files() == {"taken": b"mine"}


@pytest.mark.parametrize(
    ("nat", "model", "addresses", "sides"),
    [
        ("alice", Model.SECRET_CHANNEL, ["r1", "bob"], ["bob"]),
        ("bob.lan", Model.SECRET_CHANNEL, ["alice", "r1"], ["alice"]),
        ("alice,bob", Model.SHARED_SECRET, ["r1"], []),
        ("r1", Model.SECRET_CHANNEL, ["alice", "bob"], ["bob"]),
    ],
)
def test_nodes_behind_nat_get_no_address(nat, model, addresses, sides):
    assert "it dials out" in run(f"{INIT} --nat {nat}").stdout
    network = load_network("net.toml")
    assert network.model is model
    assert [name for name, node in network.nodes.items() if node.address] == addresses
    assert [name for name, node in network.nodes.items() if node.side] == sides


@pytest.mark.parametrize("nat", ["alice,bob", "bob"])
def test_plan_and_rehearse_need_no_private_key(nat):
    run(f"{INIT} --nat {nat} --rate 1mbit")
    shutil.rmtree("keys")
    assert json.loads(run("plan net.toml --json").stdout)["sinks"]["bob"]["min_cut"] == 10**6
    rehearsal = json.loads(run("rehearse net.toml --seconds 4 --json").stdout)
    assert sum(rehearsal["sinks"]["bob"]["bytes_by_second"]) > 0
