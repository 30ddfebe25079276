"""Each network's goodput as a share of its bound."""

from collections.abc import Mapping
from pathlib import Path

from benchmarks.harness import bars
from benchmarks.harness.report import Cell, Lines
from benchmarks.network.peers import PEERS
from rrnc_net.network.model import Model

_COLOURS = dict(zip([*Model, *PEERS], [bars.OURS, bars.OURS_TOO, *bars.PEERS], strict=True))


def draw(tables: Mapping[str, Lines], path: Path) -> None:
    groups = {
        label: [_bar(name, line[name]) for name in _COLOURS if name in line]
        for label, line in tables["goodput"].items()
    }
    if not groups:
        return
    with bars.panels(path, [1.5 + 0.2 * sum(map(len, groups.values()))]) as (axes,):
        bars.draw_groups(axes, groups, "Goodput, as a share of the cut-set bound")
        axes.axvline(100, color="black", linewidth=1)
        axes.set_xlim(0, 105)
        axes.set_xlabel("% of the bound, which counts headers too")


def _bar(name: str, cell: Cell) -> bars.Bar:
    text = cell.text.partition(":")[0] if cell.value is None else f"{cell.value:.0%}"
    series = f"rrnc, {name}" if name in list(Model) else name
    return bars.Bar(100 * (cell.value or 0), text, _COLOURS[name], series)
