"""Horizontal bar charts. matplotlib is needed only once one is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

OURS, OURS_TOO = "#0b5cad", "#6db1e8"
PEERS = "#8a8a8a", "#d9822b", "#4f9d55", "#a05195"


class Bar(NamedTuple):
    length: float
    text: str
    colour: str
    series: str = ""  # its name in the legend


@contextmanager
def panels(path: Path, heights: Sequence[float]) -> Iterator[list[Any]]:
    """Axes above each other, with these heights in inches, saved at the end."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, sum(heights)), layout="constrained")
    yield list(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    figure.savefig(path, dpi=100, metadata={"Software": None})


def draw_groups(axes: Any, groups: Mapping[str, Sequence[Bar]], title: str) -> list[float]:
    """One labelled group of bars below the other. Returns where each group begins."""
    starts, middles, legend, position = [], [], {}, 0.0
    for bars in groups.values():
        starts.append(position)
        middles.append(position + (len(bars) - 1) / 2)
        for bar in bars:
            drawn = axes.barh(position, bar.length, height=0.9, color=bar.colour)
            axes.bar_label(drawn, [bar.text], padding=3, fontsize=8)
            if bar.series:
                legend[bar.series] = drawn
            position += 1
        position += 0.6
    axes.set_yticks(middles, list(groups), fontsize=9)
    axes.set_ylim(position - 0.7, -0.9)
    axes.margins(x=0.12)
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        axes.figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=3, frameon=False
        )
    return starts
