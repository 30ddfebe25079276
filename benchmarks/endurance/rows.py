"""What the endurance rows share."""

from collections.abc import Mapping
from dataclasses import dataclass

from benchmarks.harness.data import MB
from benchmarks.harness.report import Cell
from benchmarks.harness.rig import Rig
from rrnc_net.network.model import Model

MEMORY = "peak MB"

Cells = Mapping[str, Cell | str]


@dataclass(frozen=True)
class Settings:
    model: Model
    verbose: bool
    datagrams: int
    flood_seconds: float
    stream_size: int  # MB
    drips: int


def peaks(rig: Rig) -> str:
    """Each daemon's, in the order that the data passes them."""
    daemons = (rig.daemons.get(name) for name in ("source", "r1", "relay", "sink"))
    return "/".join(f"{daemon.peak_bytes / MB:.0f}" for daemon in daemons if daemon)
