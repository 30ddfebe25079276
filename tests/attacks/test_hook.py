"""Attacks of a user's own."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

from rrnc_net import attacks, limits
from rrnc_net.attacks import Attack
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Model
from tests.attacks.rig import DATA, assert_delivers, attacked, both_models, small

MANUAL = (Path(__file__).parents[2] / "docs" / "attacks.md").read_text()


def through(tamper, widths=(2,), model=Model.SECRET_CHANNEL):
    """The attack, and what the sink has counted of it, after a transfer."""
    simulation = attacked(small(widths, model), {"r1": type("Own", (Attack,), {"tamper": tamper})})
    assert_delivers(simulation)
    return simulation.attacks["r1"].counts, simulation.machines["sink"].stats.links["r1"]


def test_an_attack_that_does_nothing_is_an_honest_relay():
    counts, link = through(Attack.tamper, [1])
    assert not counts.total() and link.checked_packets and not link.polluted_packets


def test_dropped_packets_are_not_sent_again_by_the_link():
    simulation = attacked(small([2]), {"r1": "drop"})
    assert_delivers(simulation)
    assert simulation.attacks["r1"].counts["dropped"]
    assert not simulation.machines["r1"].stats.links["sink"].lost_packets
    assert not simulation.machines["sink"].stats.links["r1"].checked_packets


def test_added_packets_arrive_and_meet_the_quota():
    def double(self, packets):
        packets.rows = np.vstack([packets.rows, packets.rows])

    counts, link = through(double, [1])
    assert counts["added"] and not counts["altered"]
    assert link.drops["over-quota"] and not link.drops["duplicate"]


def test_delayed_packets_arrive_that_much_later():
    class Slow(Attack):
        def tamper(self, packets):
            packets.delay = 0.2

    times = [
        assert_delivers(attacked(small([1]), {"r1": kind}), b"x").finished_at
        for kind in (Attack, Slow)
    ]
    assert times[1] - times[0] == pytest.approx(0.2, abs=0.02)


def test_what_is_held_back_is_bounded(monkeypatch):
    def hoard(self, packets):
        packets.delay = 1000

    monkeypatch.setattr(limits, "ATTACK_BYTES", 4800)
    counts, _ = through(hoard)
    assert 0 < counts["delayed"] <= 10 < counts["dropped"]


@both_models
def test_the_hook_sees_what_each_packet_is(model):
    seen = set()

    def look(self, packets):
        seen.add((packets.kind, packets.receiver, packets.generation))
        assert packets.kind != "data" or packets.coefficients.shape == (len(packets.rows), 8)

    through(look, [1], model)
    expected = {("data", "sink", generation) for generation in range(6)}
    if model is Model.SHARED_SECRET:
        expected |= {("control", "sink", None), ("ack", "source", None)}
    assert seen == expected


@pytest.mark.parametrize("rows", [None, np.zeros((1, 3), np.uint8), np.zeros((1, 480))])
def test_rows_of_another_shape_are_named(rows):
    with pytest.raises(ConfigError, match=r"Own\.tamper must leave .* 480 columns"):
        through(lambda self, packets: setattr(packets, "rows", rows))


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mischief.py").write_text(re.findall(r"```python\n(.*?)```", MANUAL, re.S)[0])
    (tmp_path / "broken.py").write_text("1 / 0")
    yield
    sys.modules.pop("mischief", None)


def test_the_manuals_attack_loads_from_the_working_directory(own_module):
    path = list(sys.path)
    simulation = attacked(small([3], Model.SHARED_SECRET), {"r1": "mischief:Mischief"})
    assert_delivers(simulation, DATA)
    assert sys.path == path
    counts = simulation.attacks["r1"].counts
    assert counts["altered"] and counts["dropped"]


def test_the_manuals_simulation_runs(own_module, capsys):
    code = re.findall(r"```python\n(.*?)```", MANUAL, re.S)
    exec(code[0] + code[1], {})
    assert "'altered': " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("polute", r"kinds: pollute, .* did you mean 'pollute'"),
        ("", "no attack is named"),
        ("absent:Name", "No module named 'absent'"),
        ("mischief:Absent", "has no attribute 'Absent'"),
        ("broken:Name", "ZeroDivisionError"),
        (":", "cannot load"),
        ("os:sep", "neither a subclass of Attack"),
        (type("Fussy", (Attack,), {"__init__": lambda self, rate: None}), "without arguments"),
    ],
)
def test_a_wrong_kind_is_explained(own_module, kind, message):
    with pytest.raises(ConfigError, match=message):
        attacks.find(kind)


def test_kinds_are_read_as_people_type_them():
    assert type(attacks.find(" Flip_Bit ")) is attacks.KINDS["flip-bit"]


def test_the_manual_lists_every_kind():
    section = MANUAL.split("## The kinds")[1].split("\n## ")[0]
    assert re.findall(r"^\| `([a-z-]+)` \|", section, re.M) == list(attacks.KINDS)
