"""Runs the examples of docs/python.md."""

import asyncio
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import rrnc_net
from rrnc_net import testing
from rrnc_net.cli.main import rrnc
from rrnc_net.lab.loopback import on_loopback
from rrnc_net.network.render import render_network
from tests.api.helpers import until

MANUAL = (Path(__file__).parents[2] / "docs/python.md").read_text()
# A new example fails here, until it has a test.
(SET_UP,) = re.findall(r"^```sh\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE)
ONE_PROGRAM, THREE_HOSTS, TUNNEL, TEST = re.findall(
    r"^```python\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE
)


def run(example):
    names = {"__name__": "example"}
    exec(compile(example, "docs/python.md", "exec"), names)
    return names


@pytest.fixture
def files(tmp_path, monkeypatch):
    """What the page's own commands write, so its examples must use their node names."""
    monkeypatch.chdir(tmp_path)
    for line in SET_UP.splitlines():
        result = CliRunner().invoke(rrnc, shlex.split(line.removeprefix("rrnc ")))
        assert result.exit_code == 0, result.output
    # Only the ports change, since another program may have the usual ones.
    Path("net.toml").write_text(render_network(on_loopback(rrnc_net.load_network("net.toml"))))
    Path("report.pdf").write_bytes(b"report")
    Path("photos").mkdir()
    Path("photos/a.jpg").write_bytes(b"photo")


def test_one_program_prints_what_its_comment_says(files, capsys):
    run(ONE_PROGRAM)
    assert capsys.readouterr().out == re.search(r"  # (.*\n)", ONE_PROGRAM)[1]


async def test_three_hosts(files, capsys):
    example, lines = run(THREE_HOSTS), []
    network = rrnc_net.load_network("net.toml")
    alice, r1, bob = map(rrnc_net.load_identity, ["alice.id", "r1.id", "bob.id"])

    def printed_all():
        lines.extend(capsys.readouterr().out.splitlines())
        return len(lines) >= 3

    async with asyncio.TaskGroup() as hosts:
        relay = hosts.create_task(example["on_the_relay"](network, r1))
        sink = hosts.create_task(example["on_the_sink"](network, bob))
        await example["on_the_source"](network, alice)
        await until(printed_all)
        relay.cancel()
        sink.cancel()
    assert lines == ["received report.pdf 6", "received photos/a.jpg 5", "received readings.log 30"]


async def test_the_tunnel_prints_what_its_comment_says(files, capsys):
    network = rrnc_net.load_network("net.toml")
    alice, r1, bob = map(rrnc_net.load_identity, ["alice.id", "r1.id", "bob.id"])
    async with rrnc_net.Relay(network, "r1", identity=r1):
        await run(TUNNEL)["on_both_ends"](network, alice, bob)
    assert capsys.readouterr().out == re.search(r"  # (.*\n)", TUNNEL)[1]


async def test_the_example_test_passes(tmp_path):
    (test,) = (value for name, value in run(TEST).items() if name.startswith("test_"))
    await test(tmp_path)


def test_every_public_name_is_described():
    names = [*rrnc_net.__all__, *testing.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", MANUAL)] == []
