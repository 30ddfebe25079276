"""python -m benchmarks.steering"""

from functools import partial
from itertools import count, islice
from pathlib import Path
from statistics import median

import click

from benchmarks.generated.seeds import Result, run_all, seeds_option, summed_up
from benchmarks.harness.command import (
    COUNT,
    benchmark,
    conclude,
    jobs_option,
    model_option,
    workers,
)
from benchmarks.harness.report import Cell, Report, Table
from benchmarks.steering import cases, planning
from rrnc_net.network.model import Model

SHARES = Table("shares", ["case", *Model])
ROWS = {
    "honest": "all relays honest",
    "malicious": "1 to 3 malicious",
    "one-path": "all malicious but one path",
    "planning": "a plan for 100 nodes and 651 links",
}


@benchmark(ROWS)
@model_option(*Model)
@seeds_option
@click.option("--seconds", type=COUNT, default=15, help="Virtual; the first third is left out.")
@jobs_option
def main(
    rows: list[str],
    models: list[Model],
    seeds: list[int],
    seconds: int,
    jobs: int,
    verbose: bool,
    root: Path | None,
) -> None:
    """Measure steering on generated networks, in the simulator.

    In the rows with liars, a network that has no relay to spare gives way to a further seed.
    """
    settings = f"{len(seeds)} seeds from {min(seeds)}, virtual seconds {seconds // 3} to {seconds}"
    report = Report("steering", [SHARES], list(ROWS), settings, root)
    attacked = [seed for seed in seeds if cases.has_liars(seed)]
    attacked += islice(filter(cases.has_liars, count(max(seeds) + 1)), len(seeds) - len(attacked))
    with workers(jobs) as pool:
        for row in rows:
            for model in models:
                if row == "planning":
                    cell = planning.measure(model)
                elif row == "one-path":
                    cell = _finished(
                        run_all(pool, partial(cases.one_path, model), attacked, verbose)
                    )
                else:
                    one = partial(cases.share, row == "malicious", model, seconds)
                    results = run_all(pool, one, seeds if row == "honest" else attacked, verbose)
                    cell = summed_up(results)
                report.add(SHARES, row, ROWS[row], {model: cell})
                if row == "honest":
                    report.add(
                        SHARES, row, "steering's part of their bytes", {model: _cost(results)}
                    )
    conclude(report)


def _cost(results: list[Result]) -> Cell:
    costs = [result.cost for result in results]
    return Cell(f"median {median(costs):.1%}, most {max(costs):.1%}")


def _finished(results: list[Result]) -> Cell:
    seconds = [result.cost for result in results if result.share] or [0.0]
    text = f"{sum(result.share for result in results):.0f} of {len(results)} finish"
    return Cell(f"{text}; median {median(seconds):.1f} s, most {max(seconds):.1f} s")


if __name__ == "__main__":
    main()
