"""Imports a command, leaving out what only slows a daemon's start."""

import gc
import importlib
import sys
from types import ModuleType

_DAEMONS = ("relay", "sink", "source", "tunnel")


def import_command(name: str) -> ModuleType:
    module = f"rrnc_net.cli.{name}"
    if name not in _DAEMONS or "rich" in sys.modules:
        return importlib.import_module(module)
    # structlog imports much of rich if it can, for tracebacks that no daemon shows.
    sys.modules["rich"] = None  # type: ignore[assignment]
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()  # what was imported is never garbage, so no collection need walk it
        gc.enable()
        del sys.modules["rich"]
