"""Prints results as they come, and merges them into the stored ones and the performance page."""

import datetime
import importlib.util
import json
import os
import platform
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

from benchmarks.harness.processes import Missing, NoResult
from rrnc_net import field

PAGE = "docs/performance.md"


class Cell(NamedTuple):
    text: str
    value: float | None = None  # for the plot

    def __str__(self) -> str:
        return self.text


class Table(NamedTuple):
    name: str
    columns: Sequence[str]  # the first holds each line's label


Lines = dict[str, dict[str, Cell]]  # by label and column
Plot = Callable[[Mapping[str, Lines], Path], None]


def hardware() -> str:
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cpu = name[1] if name else platform.machine()
    software = f"Python {platform.python_version()}, {field.KERNEL} kernel"
    return f"{len(os.sched_getaffinity(0))} cores of {cpu}, {software}"


def absent(error: NoResult | Missing) -> Cell:
    if isinstance(error, Missing):
        return Cell(f"missing: {error} is not installed")
    return Cell(f"no result: {error}")


class Report:
    """`root` is the checkout to write to, if any. `rows` are all the names, in the page's order."""

    def __init__(
        self,
        name: str,
        tables: Sequence[Table],
        rows: Sequence[str],
        settings: str,
        root: Path | None,
        plot: Plot | None = None,
    ) -> None:
        self._name, self._tables, self._rows = name, tables, rows
        self._root, self._plot = root, plot
        self._conditions = {"machine": hardware(), "settings": settings}
        self.failed = False
        if root is not None:
            self._refuse_to_mix()
        print("; ".join(self._conditions.values()), flush=True)

    def add(self, table: Table, row: str, label: str, cells: Mapping[str, Cell | str]) -> None:
        """Set these columns of the line `label`, which the row named `row` measures."""
        line = {name: Cell(cell) if isinstance(cell, str) else cell for name, cell in cells.items()}
        shown = (f"{name}: {line[name]}" for name in table.columns if str(line.get(name, "")))
        print(f"[{row}] {label} | {' | '.join(shown)}", flush=True)
        if self._root is None:
            return
        tables = self._load().get("tables", {})
        entry = tables.setdefault(table.name, {}).setdefault(label, {"row": row, "cells": {}})
        entry["cells"] |= {name: cell._asdict() for name, cell in line.items()}
        stored = self._conditions | {"date": datetime.date.today().isoformat(), "tables": tables}
        self._store.parent.mkdir(parents=True, exist_ok=True)
        self._store.write_text(json.dumps(stored, indent=1) + "\n")
        self.write_page()

    def write_page(self) -> None:
        assert self._root
        page = self._root / PAGE
        page.parent.mkdir(parents=True, exist_ok=True)
        text = page.read_text() if page.exists() else ""
        text = _with_block(text, "conditions", _conditions(self._store.parent))
        for table in self._tables:
            text = _with_block(text, f"{self._name}: {table.name}", self._markdown(table))
        page.write_text(text)

    def failure(self, error: NoResult | Missing) -> Cell:
        """The cell for a run that gave no figure. Only a failure of ours should come here."""
        self.failed |= isinstance(error, NoResult)
        return absent(error)

    def draw(self) -> None:
        if not (self._root and self._plot):
            return
        if not importlib.util.find_spec("matplotlib"):
            print("The plot is left out: matplotlib is not installed")
            return
        path = self._root / f"docs/img/{self._name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        self._plot({table.name: self._lines(table) for table in self._tables}, path)

    @property
    def _store(self) -> Path:
        assert self._root
        return self._root / f"benchmarks/results/{self._name}.json"

    def _load(self) -> dict[str, Any]:
        return json.loads(self._store.read_text()) if self._store.exists() else {}

    def _refuse_to_mix(self) -> None:
        """Figures in one table must be comparable."""
        stored = self._load()
        for key, ours in self._conditions.items():
            if stored.get(key, ours) != ours:
                raise click.ClickException(
                    f"{self._store} was measured with {stored[key]!r}, and this run has {ours!r};"
                    " match that, or remove the file to start anew"
                )

    def _lines(self, table: Table) -> Lines:
        stored = self._load().get("tables", {}).get(table.name, {})
        return {
            label: {name: Cell(**cell) for name, cell in entry["cells"].items()}
            for row in self._rows
            for label, entry in stored.items()
            if entry["row"] == row
        }

    def _markdown(self, table: Table) -> str:
        lines = self._lines(table)
        columns = [name for name in table.columns[1:] if any(name in one for one in lines.values())]
        grid = [[table.columns[0], *columns], ["---"] * (1 + len(columns))]
        for label, line in lines.items():
            grid.append([label, *(str(line.get(name, "")) for name in columns)])
        text = ["| " + " | ".join(t.replace("|", "\\|") for t in texts) + " |" for texts in grid]
        return "\n".join(text)


def _conditions(folder: Path) -> str:
    """Each machine once, with the last day of measuring and the settings of each benchmark."""
    machines: dict[str, dict[str, Any]] = {}
    for path in sorted(folder.glob("*.json")):
        stored = json.loads(path.read_text())
        machines.setdefault(stored["machine"], {})[path.stem] = stored
    paragraphs = []
    for machine, results in machines.items():
        date = max(stored["date"] for stored in results.values())
        settings = (f"- {name}: {stored['settings']}" for name, stored in results.items())
        paragraphs += [f"Measured {date} on {machine}.", "\n".join(settings)]
    return "\n\n".join(paragraphs)


def _with_block(text: str, name: str, content: str) -> str:
    begin, end = (f"<!-- {word} {name} -->" for word in ("begin", "end"))
    if begin not in text or end not in text:
        text += f"\n{begin}\n{end}\n"
    return f"{text.partition(begin)[0]}{begin}\n{content}\n{end}{text.rpartition(end)[2]}"
