"""Run generations until they decode, and hold the result against Theorems 1 to 4."""

import enum
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

import numpy as np

from rrnc_net.lab.experiments.channel import Channel
from rrnc_net.lab.experiments.schemes import Scheme
from rrnc_net.lab.experiments.stages import StageLaw
from rrnc_net.lab.reference.algebra import Undecoded

GRACE_STAGES = 8  # past the cut-set stage, before a waiting sink counts as failed


class Verdict(enum.Enum):
    """How a trial ended. On time is the first stage with b + sum(z) <= sum(M)."""

    ON_TIME = "on time"
    EARLY = "early"
    LATE = "late"
    FAILED = "failed"
    WRONG = "wrong"


@dataclass(frozen=True)
class Trial:
    verdict: Verdict
    rate: float  # b / stages, or 0 if the message did not arrive


@dataclass(frozen=True)
class Setting:
    law: StageLaw
    b: int
    n: int
    clean_prefix: bool = False


@dataclass(frozen=True)
class Summary:
    scheme: str
    field_order: int
    setting: Setting
    verdicts: Counter[Verdict]
    rate: float
    standard_error: float


def run_trials(scheme: Scheme, setting: Setting, count: int, seed: int) -> Iterator[Trial]:
    """With equal seeds, every scheme meets the same sequences of M and z."""
    for index in range(count):
        cuts, coding = np.random.default_rng([seed, index]).spawn(2)
        channel = Channel(scheme.GF, coding, setting.b if setting.clean_prefix else 0)
        yield _run_trial(scheme, setting, channel, cuts)


def _run_trial(
    scheme: Scheme, setting: Setting, channel: Channel, cuts: np.random.Generator
) -> Trial:
    W = scheme.GF.Random((setting.b, setting.n), seed=channel.rng)
    generation = scheme.start(W, setting.law.c_bar, channel)
    net_received = stages_with_enough = 0
    for stage in itertools.count(1):
        M, z = setting.law.draw(cuts)
        net_received += M - z
        stages_with_enough += net_received >= setting.b
        decoded = generation.stage(M, z)
        if not isinstance(decoded, Undecoded):
            if not np.array_equal(decoded, W):
                return Trial(Verdict.WRONG, 0)
            timing = {0: Verdict.EARLY, 1: Verdict.ON_TIME}.get(stages_with_enough, Verdict.LATE)
            return Trial(timing, setting.b / stage)
        if decoded is Undecoded.FAILURE or stages_with_enough > GRACE_STAGES:
            break
    return Trial(Verdict.FAILED, 0)


def summarise(scheme: Scheme, setting: Setting, trials: Sequence[Trial]) -> Summary:
    rates = [trial.rate for trial in trials]
    error = stdev(rates) / math.sqrt(len(rates)) if len(rates) > 1 else 0.0
    verdicts = Counter(trial.verdict for trial in trials)
    return Summary(scheme.name, scheme.GF.order, setting, verdicts, fmean(rates), error)
