from collections import Counter
from dataclasses import replace

import pytest
from click.testing import CliRunner

from rrnc_net import attacks
from rrnc_net.lab.campaign import BrokenPromiseError, Scenario, draw, play
from rrnc_net.lab.campaign.__main__ import main
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.steering.disputes import Disputes, Evidence
from rrnc_net.protocol.steering.steerer import Steerer
from tests.attacks.rig import small

SEEDS, SEEDS_2 = 240, 140
BLOCK = 20


@pytest.mark.parametrize(
    ("first", "version"),
    [(first, 1) for first in range(0, SEEDS, BLOCK)]
    + [pytest.param(first, 2, marks=pytest.mark.slow) for first in range(0, SEEDS_2, BLOCK)],
)
def test_seeds(first, version):
    tally = Counter()
    for seed in range(first, first + BLOCK):
        try:
            tally += play(draw(seed, version))
        except Exception as error:
            error.add_note(f"python -m rrnc_net.lab.campaign --replay {seed}")
            raise
    assert tally["attacked"] and tally["restarts"] and tally["delivered before healing"]
    assert bool(tally["moves"]) == bool(tally["disputed"]) == (version == 2)
    assert bool(tally["stalls"]) == (version == 2)


def test_the_seeds_cover_every_kind():
    drawn = {kind for seed in range(SEEDS_2) for kind in draw(seed, 2).attacks.values()}
    assert drawn == set(attacks.KINDS)


def plain(**changes):
    bare = {"network": small([1]), "real_rates": {}, "attacks": {}, "restarts": [], "size": 100}
    return replace(draw(0), **bare | {"timeout": 2.0, "heals_at": None} | changes)


def test_a_wrong_byte_would_be_noticed(monkeypatch):
    monkeypatch.setattr(TransferKeys, "decrypt", lambda _, __, place, ___: bytes(place.length))
    with pytest.raises(BrokenPromiseError, match="wrong byte"):
        play(plain())


def test_a_stall_would_be_noticed(monkeypatch):
    scenario = plain(attacks={"r1": "drop"})
    assert play(scenario)["failed, then delivered by a second run"]
    monkeypatch.setattr(Scenario, "allowed_sinks", lambda _: {"sink"})
    with pytest.raises(BrokenPromiseError, match="although `rrnc plan` leaves it a rate"):
        play(scenario)


def test_the_command_runs_seeds_and_replays_one():
    result = CliRunner().invoke(main, ["--seeds", "3", "--jobs", "2"])
    assert result.exit_code == 0 and "3 of 3 passed" in result.stdout
    replays = [CliRunner().invoke(main, ["--replay", "2"]).stdout for _ in range(2)]
    assert replays[0] == replays[1] and "seed 2:" in replays[0] and "passed" in replays[0]


def test_an_honest_link_that_stays_disputed_would_be_noticed(monkeypatch):
    def accuse(self, *arguments):
        begin(self, *arguments)
        self._disputes.add(0.0, ("r1", "sink"), Evidence.SILENT)

    begin = Steerer.__init__
    monkeypatch.setattr(Steerer, "__init__", accuse)
    scenario = plain(network=replace(small([2], rate=100_000), version=2), timeout=30.0)
    assert play(scenario)["honest links set aside for a time"]
    monkeypatch.setattr(Disputes, "lift", lambda *_: None)
    with pytest.raises(BrokenPromiseError, match="r1 -> sink stays disputed"):
        play(scenario)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(201324, id="many stages lost with one link"),
        pytest.param(301863, id="the first stages lost before any round trip is known"),
        pytest.param(300209, id="a trial whose only path is under a ceiling"),
        pytest.param(302071, id="a jumbo stage that clogs the first link"),
        pytest.param(404788, id="a first round trip that spans an outage"),
        pytest.param(501904, id="a sink that has waited out the timeout of another"),
        pytest.param(514562, id="a trial behind a second of backlog"),
        pytest.param(708893, id="jumbo stages that each take over half of the timeout"),
        pytest.param(715983, id="a trial of a link into a sink that has left the transfer"),
    ],
)
def test_hard_seeds(seed):
    tally = play(draw(seed, 2))
    assert tally["attacked"] and tally["disputed"]


def test_a_sink_that_moves_while_its_side_is_idle_is_called():
    tally = play(draw(515052, 2))
    assert tally["moves"] and tally["delivered before healing"]


def test_version_1_delivers_a_mix_with_all_the_junk_that_a_sink_corrects():
    scenario = draw(509112)
    assert scenario.allowed_sinks() and play(scenario)["delivered before healing"]
