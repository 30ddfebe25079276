"""A rehearsal over time: the sinks' goodput, the busiest links, and the source's plans."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rrnc_net.lab.rehearsal.outcome import Outcome
from rrnc_net.lab.rehearsal.scenario import honest_flows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = 8  # more would not be told apart by their colours
_ROWS = 16  # of links; those that change most


def write_plot(path: Path, outcome: Outcome) -> None:
    from matplotlib.figure import Figure

    panels = 3 if outcome.turns else 2
    figure = Figure(figsize=(9, 3 * panels), dpi=120, layout="constrained")
    above, below, *plans = figure.subplots(panels, sharex=True)
    seconds = range(outcome.steady.stop)

    sinks = sorted(outcome.network.sinks, key=outcome.goodput)
    flows = [
        min(honest_flows(outcome.network, outcome.scenario, range(s, s + 1)).values()) / 1e6
        for s in seconds
    ]
    above.stairs(flows, baseline=None, color="black", linestyle="--")
    steady = outcome.steady.start, outcome.steady.stop
    above.stairs([outcome.goodput() / 1e6], steady, baseline=None, color="black", linestyle=":")
    drawn = ["honest flow", f"mean of {sinks[0]}"]
    title = "Goodput" if len(sinks) <= _LINES else f"Goodput of the {_LINES} slowest sinks"
    _draw(above, title, drawn, {sink: outcome.bytes_by_second[sink] for sink in sinks})

    links = sorted(outcome.carried_by_second, key=lambda ends: -outcome.links[ends].utilisation)
    title = "Carried by " + ("each link" if len(links) <= _LINES else f"the {_LINES} fullest links")
    _draw(below, title, [], {" -> ".join(ends): outcome.carried_by_second[ends] for ends in links})
    if plans:
        _draw_plans(plans[0], outcome)
    figure.axes[-1].set(xlabel="virtual seconds", xlim=(0, len(seconds)))
    figure.savefig(path)


def _draw_plans(axes: "Axes", outcome: Outcome) -> None:
    """A row for each link: as dark as its share of a stage, and red while it is disputed."""
    turns = outcome.turns
    shares = {e: [turn.shares.get(e, 0.0) for turn in turns] for e in outcome.carried_by_second}
    disputed = {edge for turn in turns for edge in turn.disputes}
    ranked = sorted(shares, key=lambda e: (e not in disputed, min(shares[e]) - max(shares[e])))
    links = [edge for edge in shares if edge in ranked[:_ROWS]]
    times = [*(turn.at for turn in turns), outcome.steady.stop]
    rows = [row - 0.5 for row in range(len(links) + 1)]
    mesh = axes.pcolormesh(times, rows, [shares[e] for e in links], cmap="Blues", vmin=0, vmax=1)
    for row, edge in enumerate(links):
        spans = [
            (turn.at, end - turn.at)
            for turn, end in zip(turns, times[1:], strict=True)
            if edge in turn.disputes
        ]
        axes.broken_barh(spans, (row - 0.2, 0.4), color="tab:red", linewidth=0)
    axes.set_yticks(range(len(links)), [" -> ".join(edge) for edge in links], fontsize="x-small")
    axes.set(title="Plans; red is a dispute", ylim=(rows[-1], rows[0]))
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.02, 0, 0.02, 1)), label="share of a stage")


def _draw(axes: "Axes", title: str, drawn: list[str], series: dict[str, Sequence[float]]) -> None:
    """`drawn` names the lines that are there already."""
    names = list(series)[:_LINES]
    for name in names:
        axes.stairs([8 * size / 1e6 for size in series[name]], baseline=None, linewidth=1.5)
    axes.set(title=title, ylabel="Mbit/s", ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.grid(alpha=0.3)
    axes.legend(list(axes.patches), drawn + names, loc="upper left", bbox_to_anchor=(1, 1))
