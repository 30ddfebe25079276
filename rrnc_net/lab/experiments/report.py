"""A sweep's results as CSV and as a plot."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rrnc_net.lab.experiments.trials import Summary, Verdict
from rrnc_net.lab.plots import check_plot as check_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CSV_VERSION = 1

# The schemes land on nearly the same spots, so each marker leaves the others visible.
_STYLES: dict[str, dict[str, Any]] = {
    "secret-channel": {"marker": "o", "markersize": 12, "fillstyle": "none", "color": "#0072B2"},
    "random-secret": {"marker": "x", "markersize": 8, "color": "#009E73"},
    "production": {"marker": "o", "markersize": 4, "color": "#D55E00"},
}


def write_csv(path: Path, summaries: Sequence[Summary], seed: int) -> None:
    rows = [_csv_row(summary, seed) for summary in summaries]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _csv_row(summary: Summary, seed: int) -> dict[str, object]:
    setting = summary.setting
    return {
        "version": CSV_VERSION,
        "scheme": summary.scheme,
        "field": summary.field_order,
        "b": setting.b,
        "n": setting.n,
        "min_cut": setting.law.M.text,
        "errors": setting.law.z.text,
        "clean_prefix": int(setting.clean_prefix),
        "seed": seed,
        "trials": summary.verdicts.total(),
        "capacity": round(setting.law.capacity, 6),
        "bound": round(setting.law.rate_bound(setting.b), 6),
        "rate": round(summary.rate, 6),
        "standard_error": round(summary.standard_error, 6),
        **{verdict.name.lower(): summary.verdicts[verdict] for verdict in Verdict},
    }


def write_plot(path: Path, summaries: Sequence[Summary]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), dpi=120, layout="constrained")
    axes = figure.subplots()
    _draw_bounds(axes, summaries)
    for scheme in dict.fromkeys(summary.scheme for summary in summaries):
        own = [summary for summary in summaries if summary.scheme == scheme]
        axes.errorbar(
            [summary.setting.law.capacity for summary in own],
            [summary.rate for summary in own],
            [2 * summary.standard_error for summary in own],
            linestyle="none",
            elinewidth=0.8,
            label="production code" if scheme == "production" else f"{scheme} reference",
            **_STYLES[scheme],
        )
    first = summaries[0]
    axes.set(
        title=f"b = {first.setting.b}, {first.verdicts.total()} trials a point;"
        " bars are two standard errors",
        xlabel="E[M] - E[z], packets a stage",
        ylabel="mean rate, packets a stage",
    )
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left")
    figure.savefig(path)


def _draw_bounds(axes: "Axes", summaries: Sequence[Summary]) -> None:
    laws = sorted((summary.setting.law for summary in summaries), key=lambda law: law.capacity)
    widest, b = laws[-1].capacity, summaries[0].setting.b
    axes.plot([0, widest], [0, widest], ":", color="grey", label="E[M] - E[z]")
    for c_bar, law in {law.c_bar: law for law in laws}.items():
        label = f"bound of Theorems 2 and 4, c = {c_bar}"
        axes.plot([0, law.capacity], [0, law.rate_bound(b)], color="black", label=label)
