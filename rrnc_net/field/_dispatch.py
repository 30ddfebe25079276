"""Finds the kernels that this CPU runs, and picks one."""

import warnings
from typing import NamedTuple

from rrnc_net.errors import ConfigError
from rrnc_net.field._types import Evaluate, Matmul, RowReduce

_FALLBACK = "numpy"

try:
    from rrnc_net.field._native import kernels
except ImportError:
    _compiled = {}
else:
    _compiled = kernels()


class Kernel(NamedTuple):
    """One implementation of the three operations. All kernels give the same bytes."""

    name: str
    matmul: Matmul
    row_reduce: RowReduce
    evaluate: Evaluate


def available_kernels() -> list[str]:
    """The names of the kernels that work here, fastest first."""
    return [*_compiled, _FALLBACK]


def get_kernel(name: str) -> Kernel:
    """The kernel of that name, whichever one is in use."""
    if name in _compiled:
        return Kernel(name, *_compiled[name])
    if name == _FALLBACK:
        from rrnc_net.field import _fallback

        return Kernel(name, _fallback.matmul, _fallback.row_reduce, _fallback.evaluate)
    choices = ", ".join(available_kernels())
    raise ConfigError(f"no kernel {name!r} runs here; set RRNC_KERNEL to one of: {choices}")


def choose_kernel(wanted: str) -> Kernel:
    """The kernel that the user named, or else the fastest."""
    if name := wanted.strip().lower():
        return get_kernel(name)
    if not _compiled:
        warnings.warn(
            "rrnc-net's C extension is missing, so coding runs on NumPy and is very slow. "
            "Install a C compiler and Python's headers, then reinstall rrnc-net.",
            RuntimeWarning,
            stacklevel=2,
        )
    return get_kernel(available_kernels()[0])
