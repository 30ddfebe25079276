import math

import numpy as np
import pytest

from rrnc_net.coding import hashing
from rrnc_net.errors import ConfigError
from rrnc_net.lab.experiments.channel import Channel
from rrnc_net.lab.experiments.schemes import Scheme, make_scheme, parse_field, production_field
from rrnc_net.lab.experiments.stages import Distribution, StageLaw
from rrnc_net.lab.experiments.tiny_hash import TINY_HASHES, HashSize, attack
from rrnc_net.lab.experiments.trials import Setting, Verdict, run_trials, summarise
from rrnc_net.lab.reference.algebra import Undecoded, rank

LARGE_FIELD = "2^25-39"
REFERENCES = ["secret-channel", "random-secret"]


def law(M, z):
    return StageLaw(Distribution.parse(M), Distribution.parse(z))


def measure(scheme, setting, count):
    return summarise(scheme, setting, list(run_trials(scheme, setting, count, seed=0)))


@pytest.mark.parametrize("clean_prefix", [False, True])
@pytest.mark.parametrize("name", REFERENCES)
def test_references_decode_exactly_at_the_cut_set_bound(name, clean_prefix):
    setting = Setting(law("1-3", "0-2"), b=3, n=9, clean_prefix=clean_prefix)
    summary = measure(make_scheme(name, LARGE_FIELD), setting, 12)
    assert summary.verdicts == {Verdict.ON_TIME: 12}


@pytest.mark.parametrize("errors", ["0", "0-1", "1-2"])
@pytest.mark.parametrize("name", [*REFERENCES, "production"])
def test_the_mean_rate_reaches_the_bound(name, errors):
    setting = Setting(law("2-3", errors), b=3, n=9)
    summary = measure(make_scheme(name, LARGE_FIELD), setting, 6)
    assert summary.rate >= setting.law.rate_bound(3)
    assert set(summary.verdicts) <= {Verdict.ON_TIME, Verdict.LATE}


@pytest.mark.parametrize("name", REFERENCES)
def test_references_work_in_an_extension_field(name):
    scheme = Scheme(name, production_field(), make_scheme(name, LARGE_FIELD).start)
    assert measure(scheme, Setting(law("3", "1"), b=3, n=9), 3).verdicts == {Verdict.ON_TIME: 3}


@pytest.mark.parametrize(
    ("stage", "answer", "verdict"),
    [
        (1, lambda W: W, Verdict.EARLY),
        (2, lambda W: W, Verdict.ON_TIME),
        (3, lambda W: W, Verdict.LATE),
        (2, lambda W: W[::-1], Verdict.WRONG),
        (2, lambda W: Undecoded.FAILURE, Verdict.FAILED),
        (2, lambda W: Undecoded.WAIT, Verdict.FAILED),
    ],
)
def test_trials_tell_every_verdict_apart(stage, answer, verdict):
    class Scripted:
        def __init__(self, W, c, channel):
            self.answers = iter([*[Undecoded.WAIT] * (stage - 1), answer(W)])

        def stage(self, M, z):
            return next(self.answers, Undecoded.WAIT)

    scheme = Scheme("scripted", parse_field(LARGE_FIELD), Scripted)
    assert measure(scheme, Setting(law("3", "1"), b=4, n=4), 1).verdicts == {verdict: 1}


def test_the_channel_has_the_min_cuts_it_was_asked_for():
    # One square matrix in 255 is singular in this field, so a few turn up in 600 draws.
    GF = production_field()
    channel = Channel(GF, np.random.default_rng(0))
    for _ in range(600):
        assert rank(channel.carry(GF.Identity(2), 2, 0, slice(2))) == 2
    errors = channel.carry(GF.Zeros((5, 8)), 4, 3, slice(8))
    assert (len(errors), rank(errors)) == (4, 3)


def test_the_bound_counts_errors_after_they_are_cut_below_the_min_cut():
    stages = law("2,4", "0,3")
    assert stages.capacity == (2 + 1 + 4 + 1) / 4
    assert stages.rate_bound(b=9) == 9 / 12 * 2
    rng = np.random.default_rng(0)
    assert {stages.draw(rng) for _ in range(50)} == {(2, 0), (2, 1), (4, 0), (4, 3)}


@pytest.mark.parametrize("text", ["", "x", "1", "6", "2^999", "2^", "7-7"])
def test_a_field_that_does_not_exist_is_refused(text):
    with pytest.raises(ConfigError, match="field order"):
        parse_field(text)


@pytest.mark.parametrize("n", [16, 200, 1344, 9000])
def test_the_tiny_hash_uses_the_daemons_formula(n):
    for p in range(1, 6):
        size = HashSize(p, n, hashing.SECURITY_BITS, order=256**hashing.POINT_BYTES)
        assert size.capacity == hashing.capacity(p, n)


@pytest.mark.parametrize("size", TINY_HASHES, ids=lambda size: f"p={size.p}")
def test_false_accepts_occur_and_keep_to_the_bound(size):
    z, trials = size.capacity, 2000
    allowed = trials * float(size.bound(z))
    # With one point this attack meets the bound exactly, so chance needs some room.
    assert 0 < sum(attack(size, z + 1, z, trials, seed=0)) <= allowed + 3 * math.sqrt(allowed)


def test_it_is_the_limit_on_the_error_rank_that_stops_a_larger_attack():
    size, trials = TINY_HASHES[1], 300
    assert sum(attack(size, 3, size.capacity + 1, trials, seed=0)) > 0.9 * trials
    assert sum(attack(size, 3, size.capacity, trials, seed=0)) <= trials * size.bound(size.capacity)
