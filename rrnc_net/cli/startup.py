"""Imports a command, leaving out what only slows a daemon's start."""

import ctypes
import gc
import importlib
import sys
from types import ModuleType

_DAEMONS = ("relay", "sink", "source", "tunnel")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt


def import_command(name: str) -> ModuleType:
    module = f"rrnc_net.cli.{name}"
    if name not in _DAEMONS or "rich" in sys.modules:
        return importlib.import_module(module)
    _keep_freed_memory()
    # structlog imports much of rich if it can, for tracebacks that no daemon shows.
    sys.modules["rich"] = None  # type: ignore[assignment]
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()  # what was imported is never garbage, so no collection need walk it
        gc.enable()
        del sys.modules["rich"]


def _keep_freed_memory() -> None:
    """glibc would hand the generations' buffers back to the kernel, which zeroes them each time."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 1)  # so that the disk thread's peak does not add to the loop's
