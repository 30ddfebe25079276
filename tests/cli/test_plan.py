import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from rrnc_net.network.render import render_network
from rrnc_net.network.shapes import from_links, layered
from tests.api.helpers import with_identities

CONFIGS = Path(__file__).parents[2] / "configs"
MBIT = 10**6


def plan(path, *options):
    return CliRunner().invoke(rrnc, ["plan", str(path), *options])


def summary(path, *options):
    result = plan(path, "--json", *options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def outlook(path, bad):
    outlooks = summary(path, "--bad", bad)["sinks"]["sink"]["outlooks"]
    [found] = (each for each in outlooks if each["bad"] == bad.split(","))
    return found["bound"], pytest.approx(found["rate"], rel=0.01), found["shortfall"]


@pytest.fixture
def saved(tmp_path):
    def save(network):
        path = tmp_path / "[bold]net.toml"
        path.write_text(render_network(network))
        return path

    return save


@pytest.mark.parametrize(
    ("name", "cuts"),
    [("chain", [100]), ("mesh", [150]), ("unequal", [130]), ("butterfly", [40, 40])],
)
def test_min_cuts(name, cuts):
    sinks = summary(CONFIGS / f"{name}.toml")["sinks"].values()
    assert [sink["min_cut"] / MBIT for sink in sinks] == cuts
    assert [sink["outlooks"][0]["shortfall"] for sink in sinks] == [None] * len(cuts)


@pytest.mark.parametrize(
    ("name", "bad", "bound", "rate", "shortfall"),
    [
        ("parallel", "r1", 100, 100, None),
        ("parallel", "r1,r2", 50, 50, None),
        ("mesh", "r1", 100, 100, None),
        ("mesh", "r1,r4", 100, 66.7, "quotas"),
        ("unequal", "r1,r2", 10, 10, None),  # over 80% junk, but r3's packets are never mixed
        ("chain", "r2", 0, 0, None),
    ],
)
def test_what_bad_relays_leave(name, bad, bound, rate, shortfall):
    assert outlook(CONFIGS / f"{name}.toml", bad) == (bound * MBIT, rate * MBIT, shortfall)


def test_only_relays_that_can_stop_a_sink_draw_a_warning(saved):
    assert summary(CONFIGS / "mesh.toml")["warnings"] == []
    report = summary(saved(layered([2, 1])))
    assert report["warnings"] == ["r3 can stop sink by itself: there is no other path"]
    assert (report["unit"], report["sinks"]["sink"]["min_cut"]) == ("links", 1)


def test_too_much_junk_in_the_mix_is_admitted_to(saved):
    feeds = [("source", "a", 90), ("source", "b", 10), ("a", "mix", 90), ("b", "mix", 10)]
    path = saved(from_links([*feeds, ("mix", "sink", None), ("source", "sink", 1)]))
    bound, rate, shortfall = outlook(path, "a")
    assert (bound, rate, shortfall) == (11, 1, "error-rank")
    text = " ".join(plan(path).stdout.split())
    assert "over 80% junk does not decode" in text
    assert "links without a rate (1)" in text


def test_a_route_that_has_only_its_floor_is_admitted_to(saved):
    edges = [("source", "a"), ("source", "b"), ("a", "c"), ("b", "d"), ("a", "d")]
    path = saved(from_links([(*edge, 720) for edge in [*edges, ("c", "sink"), ("d", "sink")]]))
    report = summary(path, "--bad", "b,c")
    worst = report["sinks"]["sink"]["outlooks"][-1]
    assert (worst["bound"], worst["shortfall"] is None) == (720, False)
    assert worst["rate"] < 0.03 * 720


def test_the_tables(saved):
    result = plan(saved(layered([3], rate=50 * MBIT)), "--bad", "r1, r2")
    text = " ".join(result.stdout.split())
    assert "[bold]net.toml is valid" in text
    assert "min cut M = 150 Mbit/s" in text
    assert "source -> r1 50 Mbit/s 33.3%" in text
    assert "r1, r2 50 Mbit/s 50 Mbit/s 67%" in text


@pytest.mark.parametrize(
    ("name", "bad", "cause"),
    [
        ("mesh", "r9", "no node is named"),
        ("mesh", "sink", "not a relay"),
        ("no", "", "cannot read"),
    ],
)
def test_mistakes_exit_with_2(name, bad, cause):
    result = plan(CONFIGS / f"{name}.toml", "--bad", bad)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_two_relays_can_fill_every_quota_although_an_honest_path_exists(saved):
    path = saved(layered([2, 2, 2]))
    assert outlook(path, "r1,r5") == (1, 0, "quotas")
    [warning] = summary(path, "--bad", "r1,r5")["warnings"]
    assert warning.startswith("r1, r5 can stop sink together: another path exists")


def test_version_2_gives_the_honest_flow(tmp_path):
    path = tmp_path / "net.toml"
    path.write_text(render_network(with_identities(layered([2, 2, 2], rate=MBIT))[0]))
    result = summary(path, "--bad", "r1,r3,r5")
    worst = result["sinks"]["sink"]["outlooks"][-1]
    assert (worst["honest_flow"], worst["rate"], result["warnings"]) == (MBIT, 0, [])
    assert "honest flow" in plan(path).stdout
    assert "no other path" in summary(path, "--bad", "r1,r2")["warnings"][0]
