"""The distribution from which each stage draws its min cut M and its number of errors z."""

import itertools
import re
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from rrnc_net.errors import ConfigError

MAX_MIN_CUT = 256
_ITEM = re.compile(r"\s*([0-9]{1,6})\s*(?:-\s*([0-9]{1,6})\s*)?")


@dataclass(frozen=True)
class Distribution:
    """Equally likely values. One that is listed twice is twice as likely."""

    text: str
    values: tuple[int, ...]

    @classmethod
    def parse(cls, text: str) -> "Distribution":
        values: list[int] = []
        for item in text.split(","):
            match = _ITEM.fullmatch(item)
            if not match:
                raise ConfigError(f"{text!r} is no distribution; write it like 3, 2-4 or 0,0,1")
            low, high = int(match[1]), int(match[2] or match[1])
            if not low <= high <= MAX_MIN_CUT:
                raise ConfigError(f"{item!r} must run upwards, and to {MAX_MIN_CUT} at most")
            values += range(low, high + 1)
        return cls("".join(text.split()), tuple(values))


@dataclass(frozen=True)
class StageLaw:
    """M and z are drawn independently; then z is cut to M - 1, since the paper assumes z < M."""

    M: Distribution
    z: Distribution

    def __post_init__(self) -> None:
        if 0 in self.M.values:
            raise ConfigError(f"the min cut {self.M.text} includes 0; the paper assumes z < M")

    @property
    def c_bar(self) -> int:
        """The packets that the source sends in each stage: enough to fill the widest cut."""
        return max(self.M.values)

    @property
    def capacity(self) -> float:
        """E[M] - E[z], exactly."""
        return fmean(max(M - z, 1) for M, z in itertools.product(self.M.values, self.z.values))

    def rate_bound(self, b: int) -> float:
        """The mean rate that Theorems 2 and 4 promise."""
        return b / (b + self.c_bar - 1) * self.capacity

    def draw(self, rng: np.random.Generator) -> tuple[int, int]:
        M, z = int(rng.choice(self.M.values)), int(rng.choice(self.z.values))
        return M, min(z, M - 1)
