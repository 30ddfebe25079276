"""The options and the ending that the benchmarks share."""

import compileall
import fnmatch
import multiprocessing.pool
import os
import signal
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NoReturn

import click

from benchmarks.harness.processes import ROOT
from benchmarks.harness.report import PAGE, Report
from rrnc_net.network.model import Model

POSITIVE = click.FloatRange(min=0, min_open=True)
COUNT = click.IntRange(min=1)

Decorator = Callable[[Callable[..., Any]], Any]


def benchmark(names: Collection[str]) -> Decorator:
    """Makes a command that is given `rows`, `verbose` and `root` (None without --write)."""

    def choose(_: object, __: object, patterns: tuple[str, ...]) -> list[str]:
        for pattern in patterns:
            if not fnmatch.filter(names, pattern):
                raise click.BadParameter(f"no row matches {pattern!r}; rows: {', '.join(names)}")
        return [n for n in names if any(fnmatch.fnmatch(n, p) for p in patterns or ["*"])]

    def decorate(function: Callable[..., Any]) -> click.Command:
        @click.command(
            help=function.__doc__,
            epilog=f"ROWS are names or patterns with *, of: {', '.join(names)}. Default: all.",
            context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
            params=getattr(function, "__click_params__", [])[::-1],
        )
        @click.argument("rows", nargs=-1, callback=choose)
        @click.option("-v", "--verbose", is_flag=True, help="Show counters, CPU time and memory.")
        @click.option("--write", is_flag=True, help=f"Merge the results into {PAGE}.")
        @click.option(
            "--root",
            type=click.Path(file_okay=False, path_type=Path),
            help="Make --write use this folder in place of the checkout.",
        )
        def command(write: bool, root: Path | None, **options: Any) -> None:
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
                signal.signal(number, _interrupt)
            _compile_package()
            function(root=(root or ROOT) if write else None, **options)

        return command

    return decorate


def model_option(*default: Model) -> Decorator:
    return click.option(
        "--model",
        "models",
        type=click.Choice([model.value for model in Model]),
        multiple=True,
        default=[model.value for model in default],
        callback=lambda _, __, values: [Model(value) for value in values],
        help="Repeat it for both.",
    )


jobs_option = click.option("-j", "--jobs", type=COUNT, default=1, help="Simulations at once.")


def workers(jobs: int) -> multiprocessing.pool.Pool:
    return multiprocessing.Pool(jobs, _leave_signals_to_the_parent)


def conclude(report: Report) -> NoReturn:
    """Exit with 1 if a run of ours failed."""
    report.draw()
    sys.exit(report.failed)


def _compile_package() -> None:
    """As an installer would, so that no start-up is timed with Python's compiler in it."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    compileall.compile_dir(ROOT / "rrnc_net", quiet=1)


def _leave_signals_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.SIG_DFL)


def _interrupt(*_: object) -> NoReturn:
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda *_: None)  # a second one must not cut the clean-up short
    raise KeyboardInterrupt
