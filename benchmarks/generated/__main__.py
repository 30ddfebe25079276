"""python -m benchmarks.generated"""

import time
from functools import partial
from pathlib import Path

import click

from benchmarks.generated.networks import generate
from benchmarks.generated.seeds import Result, run_all, seeds_option, summed_up
from benchmarks.harness.command import (
    COUNT,
    benchmark,
    conclude,
    jobs_option,
    model_option,
    workers,
)
from benchmarks.harness.report import Report, Table
from rrnc_net.lab.rehearsal import rehearse
from rrnc_net.network.model import Model

SHARES = Table("shares", ["rates", *Model])
ROWS = "declared", "undeclared"


@benchmark(ROWS)
@model_option(Model.SECRET_CHANNEL)
@seeds_option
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
                one = partial(measure, row == "declared", model, seconds)
                results = run_all(pool, one, seeds, each or verbose)
                report.add(SHARES, row, row, {model: summed_up(results)})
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


if __name__ == "__main__":
    main()
