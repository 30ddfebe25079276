"""python -m benchmarks.awkward"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median

import click

from benchmarks.awkward import cases
from benchmarks.awkward.cases import Case, Trace
from benchmarks.harness.command import benchmark, conclude, jobs_option, model_option, workers
from benchmarks.harness.report import Cell, Report, Table
from rrnc_net.errors import ConfigError
from rrnc_net.lab.rehearsal.quantities import load_trace
from rrnc_net.network.model import Model

SHARES = Table("shares", ["case", *Model])


def rows_of(traces: Sequence[Trace]) -> dict[str, tuple[str, list[Case]]]:
    both = True, False
    triples = [traces[first : first + 3] for first in range(0, len(traces) - 2, 2)]
    return {
        **{
            f"long-{ms}": (
                f"{ms} ms round trip; 10 and 50 Mbit/s",
                [cases.long_link(mbit, ms / 1000) for mbit in (10, 50)],
            )
            for ms in (300, 600)
        },
        "lossy-even": ("4 hops of 100 Mbit/s, 20% loss", [cases.lossy_chain(*[(100, 0.2)] * 4)]),
        "lossy-uneven": (
            "60, 40 and 60 Mbit/s; 3, 25 and 12% loss",
            [cases.lossy_chain((60, 0.03), (40, 0.25), (60, 0.12))],
        ),
        **{f"slow-{k}": (f"2 hops of {k} kbit/s", cases.slow_chains(k)) for k in (32, 64)},
        "cellular-one": ("one cellular link", [cases.uplinks([trace]) for trace in traces]),
        "cellular-three": ("three side by side", [cases.uplinks(three) for three in triples]),
        **{
            f"liar-{kind}": (
                f"3 relays of 100 Mbit/s, one `{kind}`",
                [cases.parallel(100, kind, declared) for declared in both],
            )
            for kind in ("lie", "trickle", "flap")
        },
        "liar-crowd": ("3 x 3 x 3 of 4 Mbit/s, one `crowd`", [cases.mesh({"r1": "crowd"})]),
        "liar-crowd-drop": (
            "the same, and one `drop`",
            [cases.mesh({"r1": "crowd", "r8": "drop"})],
        ),
        "liar-merge": ("a polluter of 100 Mbit/s merges with 10 honest", [cases.merge()]),
    }


MADE_UP = [cases.fading(seed) for seed in range(3)]
ROWS = list(rows_of(MADE_UP))


@benchmark(ROWS)
@model_option(*Model)
@jobs_option
@click.option(
    "--traces",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of three or more *.kbit traces, in place of made-up ones.",
)
def main(
    rows: list[str],
    models: list[Model],
    jobs: int,
    traces: Path | None,
    verbose: bool,
    root: Path | None,
) -> None:
    """Measure long, lossy, slow and cellular links, and liars, in the simulator."""
    try:
        loaded = [load_trace(path) for path in sorted(traces.glob("*.kbit"))] if traces else MADE_UP
    except ConfigError as error:
        raise click.BadParameter(str(error), param_hint="--traces") from None
    if len(loaded) < 3:
        raise click.BadParameter(f"it has {len(loaded)} *.kbit files", param_hint="--traces")
    settings = f"{len(loaded)} {'recorded' if traces else 'made-up'} cellular traces"
    report, chosen = Report("awkward", [SHARES], ROWS, settings, root), rows_of(loaded)
    with workers(jobs) as pool:
        pending = {
            (row, model): pool.map_async(partial(measure, model), chosen[row][1], 1)
            for row in rows
            for model in models
        }
        for (row, model), results in pending.items():
            shares, queues = zip(*results.get(), strict=True)
            if verbose:
                print(*(f"{s:.2f} ({q * 1000:.0f} ms)" for s, q in results.get()))
            text = _span(shares, "{:.2f}")
            if row.startswith("cellular"):
                text += f"; queue {_span([1000 * queue for queue in queues], '{:.0f}')} ms"
            report.add(SHARES, row, chosen[row][0], {model: Cell(text, median(shares))})
    conclude(report)


def measure(model: Model, case: Case) -> tuple[float, float]:
    """The share, and the longest of the links' queues at the 95th percentile."""
    outcome = case.run(model)
    return case.share(outcome), max(link.queueing_delay(95) for link in outcome.links.values())


def _span(values: Sequence[float], form: str) -> str:
    return "-".join(dict.fromkeys(form.format(value) for value in (min(values), max(values))))


if __name__ == "__main__":
    main()
