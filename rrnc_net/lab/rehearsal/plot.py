"""A rehearsal over time: the sinks' goodput above, the busiest links below."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rrnc_net.lab.rehearsal.outcome import Outcome
from rrnc_net.lab.rehearsal.scenario import honest_flows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = 8  # more would not be told apart by their colours


def write_plot(path: Path, outcome: Outcome) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6), dpi=120, layout="constrained")
    above, below = figure.subplots(2, sharex=True)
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
    below.set(xlabel="virtual seconds", xlim=(0, len(seconds)))
    figure.savefig(path)


def _draw(axes: "Axes", title: str, drawn: list[str], series: dict[str, Sequence[float]]) -> None:
    """`drawn` names the lines that are there already."""
    names = list(series)[:_LINES]
    for name in names:
        axes.stairs([8 * size / 1e6 for size in series[name]], baseline=None, linewidth=1.5)
    axes.set(title=title, ylabel="Mbit/s", ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.grid(alpha=0.3)
    axes.legend(list(axes.patches), drawn + names, loc="upper left", bbox_to_anchor=(1, 1))
