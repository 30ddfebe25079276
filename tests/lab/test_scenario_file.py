"""Scenario files: what they mean, and what their mistakes are told."""

import re
from pathlib import Path

import pytest

from rrnc_net.errors import ConfigError
from rrnc_net.lab.rehearsal import Conditions
from rrnc_net.lab.rehearsal.scenario_file import load_scenario
from rrnc_net.network.shapes import layered

NETWORK = layered([2], rate=8_000_000)
LINK = '[[links]]\nfrom = "source"\nto = "r1"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (path := tmp_path / "s.toml").write_text(text, encoding)
        return load_scenario(path, NETWORK)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_example_of_the_manual(load, encoding):
    page = (Path(__file__).parents[2] / "docs" / "rehearse.md").read_text()
    scenario = load(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1], encoding)
    assert (scenario.side_delay, scenario.attacks) == (0.02, {"r1": "pollute"})
    assert scenario.conditions(("source", "r2")) == Conditions(8e6, 0.005, 0.005)
    assert scenario.conditions(("r1", "sink")) == Conditions(delay=0.005)


def test_a_table_can_list_several_ends(load):
    scenario = load('[[links]]\nfrom = ["r1", "r2"]\nto = "sink"\nloss = "1%"')
    assert [link.loss for link in scenario.links.values()] == [0, 0, 0.01, 0.01]


def test_an_empty_file_leaves_the_links_as_declared(load):
    assert set(load("").links.values()) == {Conditions()}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('delay = "2.5 MS"', {"delay": 0.0025}),
        ('Delay = "500\u00b5s"', {"delay": 0.0005}),
        ("delay = 0\nloss = 0", {"delay": 0}),
        ('loss = "100 %"', {"loss": 1}),
        ('queue = "8kB"', {"queue_bytes": 8000}),
        ('queue = "2 packets"', {"queue_bytes": 3028}),
        ('queue = "10ms"', {"queue_bytes": 10_000}),
        ('queue = "10s"\nrate = "32kbit"', {"queue_bytes": 40_000, "rate": 32_000}),
    ],
)
def test_quantities(load, line, expected):
    assert load(LINK + line).conditions(("source", "r1")) == Conditions(**expected)


def test_a_trace_lies_beside_the_scenario_and_yields_to_a_named_link(load, tmp_path):
    (tmp_path / "cell").write_text("# uplink\r\n120\r\n0\r\n\r\n7.5\r\n")
    scenario = load(LINK + 'rate = "1mbit"\n[[links]]\nfrom = "source"\ntrace = "cell"')
    assert scenario.conditions(("source", "r2")) == Conditions(trace=(120, 0, 7.5))
    assert scenario.conditions(("source", "r1")) == Conditions(rate=1e6)
    assert scenario.conditions(("r2", "sink")) == Conditions()


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (LINK + "loss = 0.05", 4, 'write "0.05%" or "5%"'),
        (LINK + "loss = 5", 4, 'write "5%"'),
        (LINK + 'loss = "101%"', 4, "not a percentage"),
        (LINK + 'loss = "0,5%"', 4, "has a comma"),
        (LINK + "delay = 20", 4, "a number and a unit"),
        (LINK + 'delay = "-1ms"', 4, "not a time"),
        (LINK + "delay = 20ms", 4, "put text in quotes"),
        (LINK + 'rate = "8MB/s"', 4, "may count bytes"),
        (LINK + 'queue = "1kB"', 4, "one packet needs 1514"),
        (LINK + "queue = 50", 4, '"20 packets"'),
        (LINK + 'dealy = "1ms"', 4, "did you mean 'delay'"),
        (LINK + 'side_delay = "1ms"', 4, "move it to the top"),
        (LINK + 'trace = "none"', 4, "cannot read the trace"),
        (LINK + 'trace = "bad"', 4, "bad, line 2: 'nan' is not a number"),
        (LINK + 'trace = "empty"', 4, "is empty"),
        (LINK + 'rate = "1mbit"\ntrace = "bad"', 5, "both a rate and a trace"),
        (LINK + LINK, 4, "merge the two"),
        ('[[links]]\nfrom = "sorce"', 2, "did you mean 'source'"),
        ('[[links]]\nfrom = "sink"\nto = "r1"', 1, "swap from and to"),
        ('[[links]]\nfrom = "r1"\nto = "r2"', 1, "r1 sends to sink"),
        ('[links]\nfrom = "r1"', 1, "double brackets"),
        ('loss = "1%"', 1, "under a [[links]] line"),
        ('model = "shared-secret"', 1, "belongs in the network file"),
        ("version = 2", 1, "version 1"),
        ('[attacks]\nr1 = "polute"', 2, "did you mean 'pollute'"),
        ('[attacks]\nr1 = "ded"', 2, "did you mean 'dead'"),
        ('[attacks]\nr1 = "stopped"', 2, '"dead" is a relay that does not run'),
        ("[attacks]\nr1 = true", 2, "name one attack"),
        ('[attacks]\nr1 = "dead"\nsink = "dead"', 3, "not a relay"),
        ('[attacks]\nside_delay = "1ms"', 2, "move it to the top"),
        ('[[attacks]]\nr1 = "dead"', 1, "single brackets"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, tmp_path, text, line, message):
    (tmp_path / "bad").write_text("1\nnan\n")
    (tmp_path / "empty").touch()
    with pytest.raises(ConfigError, match=rf"s\.toml, line {line}: .*{re.escape(message)}"):
        load(text)
