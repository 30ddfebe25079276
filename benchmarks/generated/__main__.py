"""python -m benchmarks.generated"""

import re
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import click

from benchmarks.generated.networks import generate
from benchmarks.harness.command import (
    COUNT,
    benchmark,
    conclude,
    jobs_option,
    model_option,
    workers,
)
from benchmarks.harness.report import Cell, Report, Table
from rrnc_net.lab.rehearsal import rehearse
from rrnc_net.network.model import Model

SHARES = Table("shares", ["rates", *Model])
ROWS = "declared", "undeclared"
REPORTED_SEEDS = "2000-2199"  # lower ones have served for tuning


class Result(NamedTuple):
    share: float
    seed: int
    line: str


def _seeds(_: object, __: object, text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip())
        if not (match and (span := range(int(match[1]), int(match[2] or match[1]) + 1))):
            raise click.BadParameter(f"{part!r} is neither a seed nor a range such as 0-19")
        seeds += span
    return seeds


@benchmark(ROWS)
@model_option(Model.SECRET_CHANNEL)
@click.option(
    "--seeds",
    default="0-19",
    callback=_seeds,
    help=f"Such as 3,7,10-19. Tune below 2000; the published figures are for {REPORTED_SEEDS}.",
)
@click.option("--seconds", type=COUNT, default=15, help="Virtual; the first third is left out.")
@jobs_option
@click.option("--each", is_flag=True, help="Print a line for each network, as -v does.")
def main(
    rows: list[str],
    models: list[Model],
    seeds: list[int],
    seconds: int,
    jobs: int,
    each: bool,
    verbose: bool,
    root: Path | None,
) -> None:
    """Measure the share of the honest flow on generated networks, in the simulator."""
    settings = f"{len(seeds)} seeds from {min(seeds)} to {max(seeds)}"
    settings += f", virtual seconds {seconds // 3} to {seconds}"
    report = Report("generated", [SHARES], ROWS, settings, root)
    with workers(jobs) as pool:
        for row in rows:
            for model in models:
                results = []
                one = partial(measure, row == "declared", model, seconds)
                for result in pool.imap(one, seeds):
                    results.append(result)
                    if each or verbose:
                        print(result.line, flush=True)
                report.add(SHARES, row, row, {model: _cell(results)})
    conclude(report)


def measure(declared: bool, model: Model, seconds: int, seed: int) -> Result:
    began = time.process_time()
    shape, network, scenario = generate(seed, declared=declared, model=model)
    outcome = rehearse(network, scenario, seconds=seconds, seed=seed)
    links, sink = scenario.links.values(), network.sinks[0]
    rates = [link.rate / 1e6 for link in links]
    stages, generations = (outcome.counted(sink, name) for name in ("stages", "generations"))
    line = (
        f"{seed:4} {shape:9} share {outcome.share:.2f} of {outcome.honest_flow / 1e6:.1f} Mbit/s"
        f" | {len(network.nodes):2} nodes {len(links):2} links {len(network.sinks)} sinks"
        f" | {min(rates):4.1f}-{max(rates):4.1f} Mbit/s"
        f" loss<={max(link.loss for link in links):4.0%}"
        f" delay<={max(link.delay for link in links) * 1000:2.0f} ms"
        f" | {stages / max(generations, 1):.1f} stages"
        f" queue {max(link.queueing_delay(95) for link in outcome.links.values()) * 1000:3.0f} ms"
        f" | {time.process_time() - began:.1f} CPU s"
    )
    return Result(outcome.share, seed, " | ".join([line, *outcome.failures.values()]))


def _cell(results: list[Result]) -> Cell:
    shares, worst = sorted(result.share for result in results), min(results)
    text = f"median {median(shares):.2f}, 5th percentile {shares[len(shares) // 20]:.2f}"
    return Cell(f"{text}, worst {worst.share:.2f} (seed {worst.seed})", median(shares))


if __name__ == "__main__":
    main()
