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

from benchmarks.harness.processes import Missing, NoResult
from rrnc_net import field

PAGE = "docs/performance.md"


class Cell(NamedTuple):
    text: str
    value: float | None = None  # for the plot
    met: bool | None = None  # None where there is no target

    def __str__(self) -> str:
        return f"{self.text} **missed**" if self.met is False else self.text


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
        self._setting = f"{hardware()}; {settings}"
        self.failed = False
        print(self._setting, flush=True)

    def add(self, table: Table, row: str, label: str, cells: Mapping[str, Cell | str]) -> None:
        """Set these columns of the line `label`, which the row named `row` measures."""
        line = {name: Cell(cell) if isinstance(cell, str) else cell for name, cell in cells.items()}
        shown = (f"{name}: {line[name]}" for name in table.columns if str(line.get(name, "")))
        print(f"[{row}] {label} | {' | '.join(shown)}", flush=True)
        if self._root is None:
            return
        stored = self._load()
        entry = stored.setdefault(table.name, {}).setdefault(label, {"row": row, "cells": {}})
        stamp = {"date": datetime.date.today().isoformat(), "setting": self._setting}
        entry["cells"] |= {name: cell._asdict() | stamp for name, cell in line.items()}
        self._store.parent.mkdir(parents=True, exist_ok=True)
        self._store.write_text(json.dumps(stored, indent=1) + "\n")
        self._write_page(table)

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

    def _entries(self, table: Table) -> dict[str, Any]:
        stored = self._load().get(table.name, {})
        return {
            label: entry["cells"]
            for row in self._rows
            for label, entry in stored.items()
            if entry["row"] == row
        }

    def _lines(self, table: Table) -> Lines:
        return {
            label: {name: Cell(*map(cell.get, Cell._fields)) for name, cell in cells.items()}
            for label, cells in self._entries(table).items()
        }

    def _markdown(self, table: Table) -> str:
        grid = [table.columns, ["---"] * len(table.columns)]
        for label, line in self._lines(table).items():
            grid.append([label, *(str(line.get(name, "")) for name in table.columns[1:])])
        text = ["| " + " | ".join(t.replace("|", "\\|") for t in texts) + " |" for texts in grid]
        dates: dict[str, set[str]] = {}
        for cells in self._entries(table).values():
            for cell in cells.values():
                dates.setdefault(cell["setting"], set()).add(cell["date"])
        for setting, days in dates.items():
            text += ["", f"Measured {', '.join(sorted(days))} on {setting}."]
        return "\n".join(text)

    def _write_page(self, table: Table) -> None:
        assert self._root
        page = self._root / PAGE
        page.parent.mkdir(parents=True, exist_ok=True)
        text = page.read_text() if page.exists() else ""
        begin, end = (f"<!-- {word} {self._name}: {table.name} -->" for word in ("begin", "end"))
        if begin not in text or end not in text:
            text += f"\n{begin}\n{end}\n"
        head, tail = text.partition(begin)[0], text.rpartition(end)[2]
        page.write_text(f"{head}{begin}\n{self._markdown(table)}\n{end}{tail}")
