"""What the endurance rows share."""

from collections.abc import Mapping
from dataclasses import dataclass

from benchmarks.harness.data import MB
from benchmarks.harness.report import Cell
from benchmarks.harness.rig import Rig
from rrnc_net.network.model import Model

MEMORY_MB = 200

Cells = Mapping[str, Cell | str]


@dataclass(frozen=True)
class Settings:
    model: Model
    verbose: bool
    datagrams: int
    flood_seconds: float
    files: int
    stream_size: int  # MB
    drips: int


def peaks(rig: Rig, limit: float) -> Cell:
    found = {name: daemon.peak_bytes / MB for name, daemon in rig.daemons.items()}
    text = ", ".join(f"{name} {peak:.0f}" for name, peak in found.items())
    return Cell(text, met=max(found.values()) <= limit)
