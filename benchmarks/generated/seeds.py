"""Runs one measure on many seeds, and sums the shares up."""

import re
from collections.abc import Callable
from multiprocessing.pool import Pool
from statistics import median
from typing import NamedTuple

import click

from benchmarks.harness.report import Cell


class Result(NamedTuple):
    share: float
    seed: int
    line: str
    cost: float = 0.0


def _seeds(_: object, __: object, text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip())
        if not (match and (span := range(int(match[1]), int(match[2] or match[1]) + 1))):
            raise click.BadParameter(f"{part!r} is neither a seed nor a range such as 0-19")
        seeds += span
    return seeds


seeds_option = click.option(
    "--seeds",
    default="0-19",
    callback=_seeds,
    help="Such as 3,7,10-19. Publish figures only of seeds that you have not tuned on.",
)


def run_all(pool: Pool, one: Callable[[int], Result], seeds: list[int], each: bool) -> list[Result]:
    results = []
    for result in pool.imap(one, seeds):
        results.append(result)
        if each:
            print(result.line, flush=True)
    return results


def summed_up(results: list[Result]) -> Cell:
    shares, worst = sorted(result.share for result in results), min(results)
    text = f"median {median(shares):.2f}, 5th percentile {shares[len(shares) // 20]:.2f}"
    return Cell(f"{text}, worst {worst.share:.2f} (seed {worst.seed})", median(shares))
