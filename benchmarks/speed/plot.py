"""Our speeds beside the peers', a panel for each kind of work."""

from collections.abc import Mapping
from pathlib import Path

from benchmarks.harness import bars
from benchmarks.harness.report import Cell, Lines


def draw(tables: Mapping[str, Lines], path: Path) -> None:
    pairs = {
        label: [_bar(line["rrnc"], "rrnc"), _bar(line["against"])]
        for label, line in tables["comparisons"].items()
    }
    coding = {label: pair for label, pair in pairs.items() if "code" in label}
    panels = {
        "Coding on one core, MB/s": coding,
        "Transfers on loopback, MB/s": {k: pair for k, pair in pairs.items() if k not in coding},
        "One relay, by setting, MB/s": {
            label: [_bar(line["MB/s"], "rrnc")] for label, line in tables["sweep"].items()
        },
    }
    panels = {title: groups for title, groups in panels.items() if groups}
    if not panels:
        return
    heights = [0.8 + 0.22 * sum(map(len, groups.values())) for groups in panels.values()]
    with bars.panels(path, heights) as all_axes:
        for axes, (title, groups) in zip(all_axes, panels.items(), strict=True):
            bars.draw_groups(axes, groups, title)
            axes.margins(x=0.3)


def _bar(cell: Cell, name: str = "") -> bars.Bar:
    """Without a name, the cell's text begins with one."""
    colour, name = (bars.OURS, name) if name else (bars.PEERS[0], cell.text.partition(":")[0])
    if cell.value is None:
        return bars.Bar(0, cell.text.partition(":")[0], colour)
    return bars.Bar(cell.value, f"{cell.value:,.1f}  {name}", colour)
