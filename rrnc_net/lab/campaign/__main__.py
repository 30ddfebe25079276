"""The campaign's command."""

import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import click
from rich.console import Console
from rich.progress import track

from rrnc_net.lab.campaign import draw, play
from rrnc_net.lab.campaign.trial import VERSIONS, judge


@click.command()
@click.option(
    "--seeds", type=click.IntRange(1), default=10_000, show_default=True, help="How many."
)
@click.option("--first", type=click.IntRange(0), default=0, help="The first seed.")
@click.option("--jobs", type=click.IntRange(1), help="Processes; by default one for each core.")
@click.option("--replay", type=click.IntRange(0), metavar="SEED", help="Show and play one seed.")
def main(seeds: int, first: int, jobs: int | None, replay: int | None) -> None:
    """Play random networks, attacks, loss and restarts, in both versions of the wire.

    Exits with 1 if any seed fails.
    """
    if replay is not None:
        for version in VERSIONS:
            click.echo(scenario := draw(replay, version))
            click.echo(f"passed: {dict(play(scenario))}")
        return
    began_at, numbers = time.monotonic(), range(first, first + seeds)
    tally, failures, console = Counter[str](), 0, Console(stderr=True)
    pool = ProcessPoolExecutor(jobs or os.cpu_count())
    try:
        results = zip(numbers, pool.map(judge, numbers, chunksize=4), strict=True)
        quiet = not console.is_terminal
        for seed, result in track(results, "seeds", seeds, console=console, disable=quiet):
            if isinstance(result, str):
                failures += 1
                print(f"seed {seed} failed: {result}", flush=True)
            else:
                tally += result
    finally:
        pool.shutdown(cancel_futures=True)
    for name, number in sorted(tally.items()):
        click.echo(f"{number:8,} {name}")
    click.echo(f"{seeds - failures:,} of {seeds:,} passed in {time.monotonic() - began_at:.0f} s")
    if failures:
        raise click.ClickException("to see why a seed failed, run this again with --replay SEED")


if __name__ == "__main__":
    main()
