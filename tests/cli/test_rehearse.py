import json
import os
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from rrnc_net.network.model import Address, Model
from rrnc_net.network.render import render_network
from rrnc_net.network.shapes import layered
from tests.api.helpers import with_identities

SCENARIO = '[attacks]\nr1 = "pollute"\n[[links]]\nrate = "500kbit"\nloss = "2%"\ndelay = "5ms"\n'


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = layered([3], generation_size=8, model=Model.SHARED_SECRET)
    network = network.with_addresses({"r2": Address("r2.invalid", 7000)})
    (tmp_path / "net.toml").write_text(render_network(network))
    (tmp_path / "s.toml").write_text(SCENARIO)


def rehearse(*options):
    return CliRunner().invoke(rrnc, ["rehearse", "net.toml", "--seconds", "3", *options])


def test_the_tables_the_progress_and_the_plot(tmp_path):
    result = rehearse("--scenario", "s.toml", "--plot", "rates.svg")
    assert result.exit_code == 0, result.output
    goodput, flow = re.search(r"^sink +([\d.]+) +([\d.]+)", result.stdout, re.MULTILINE).groups()
    assert 0 < float(goodput) < float(flow) == 0.98
    assert "r3 -> sink" in result.stdout and "were polluted" in result.stdout
    assert result.stderr.startswith("rehearsed 1 of 3 s")
    plot = (tmp_path / "rates.svg").read_text()
    assert "honest flow" in plot and "mean of sink" in plot


def test_version_2_shows_its_plans_unless_they_are_fixed(tmp_path):
    network = with_identities(layered([3], generation_size=8))[0]
    (tmp_path / "net.toml").write_text(render_network(network))
    result = rehearse("--scenario", "s.toml", "--plot", "rates.svg", "--json")
    summary = json.loads(result.stdout)
    first, *_, last = summary["plans"]
    assert (len(first["shares"]), len(last["shares"])) == (6, 4)
    assert last["disputes"] == [{"from": "r1", "to": "sink", "evidence": "junk"}]
    assert "disputes" in {cause["kind"] for cause in summary["causes"]}
    assert "Plans; red is a dispute" in (tmp_path / "rates.svg").read_text()
    fixed = rehearse("--scenario", "s.toml", "--json", "--fixed-plan")
    assert json.loads(fixed.stdout)["plans"] == []


def test_a_narrow_terminal_loses_no_column(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    assert re.search(r"r3 -> sink +0\.500 .* ms", rehearse("--scenario", "s.toml").stdout)


def test_an_interrupted_run_leaves_plots_as_they_were(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("rrnc_net.cli.rehearse.rehearse", interrupt)
    (tmp_path / "old.png").write_text("old")
    for name in "old.png", "new.png":
        result = rehearse("--json", "--plot", name)
        assert (result.exit_code, result.stdout) == (1, "")
    assert [path.read_text() for path in tmp_path.glob("*.png")] == ["old"]


def test_the_seed_alone_sets_the_json():
    options = "--scenario", "s.toml", "--json"
    command = [sys.executable, "-m", "rrnc_net", "rehearse", "net.toml", "--seconds", "3", *options]
    elsewhere = subprocess.run(
        command, env=os.environ | {"PYTHONHASHSEED": "1"}, capture_output=True, check=True
    )
    summary = json.loads(rehearse(*options).stdout)
    assert summary == json.loads(elsewhere.stdout)
    assert summary["links"] != json.loads(rehearse(*options, "--seed", "1").stdout)["links"]
    sink = summary["sinks"]["sink"]
    assert len(sink["bytes_by_second"]) == 3
    assert sink["goodput"] == 4 * sum(sink["bytes_by_second"][1:]) > 0
    assert summary["share"] == round(sink["goodput"] / 980_000, 4)


def test_a_network_that_carries_nothing_is_a_result(tmp_path):
    (tmp_path / "s.toml").write_text('[[links]]\nto = "sink"\nloss = "100%"')
    result = rehearse("--scenario", "s.toml", "--json")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["share"]) == (0, None)
    assert summary["sinks"]["sink"]["bytes_by_second"] == [0, 0, 0]
    assert "assuming 100 Mbit/s for source -> r1" in result.stderr
    assert "No working, honest path" in rehearse("--scenario", "s.toml").stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scenario none.toml", "cannot read the scenario file"),
        ("--scenario net.toml", "belongs in the network file"),
        ("--plot rates.txt", "must end in"),
        ("--plot none/rates.png", "folder is missing"),
        pytest.param(f"--plot {'x' * 300}.png", "too long", id="long name"),
        ("--seconds 0", "--seconds"),
    ],
)
def test_a_mistake_stops_it_before_the_run(options, message):
    result = rehearse(*options.split())
    assert result.exit_code == 2
    assert message in result.stderr and "rehearsed" not in result.stderr
