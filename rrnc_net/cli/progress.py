"""A transfer's progress: a bar on a terminal, and a log line each second elsewhere."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import structlog

from rrnc_net import limits
from rrnc_net.protocol.stats import Stats

log = structlog.get_logger()

_DRAW_INTERVAL = 0.1
_LOG_INTERVAL = 1.0
_QUIET_START = 0.3  # a short transfer does not pay for importing rich

Progress = Callable[[], tuple[int, int | None]]  # the position, and the size once it is known


@asynccontextmanager
async def showing(label: str, progress: Progress, stats: Stats, draws: bool) -> AsyncIterator[None]:
    show = (_draw if draws else _log)(label, progress, stats)
    task = asyncio.create_task(show)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])  # until the bar is gone


async def _log(label: str, progress: Progress, stats: Stats) -> None:
    done, counted, then = progress()[0], stats.stream_bytes, time.monotonic()
    while True:
        await asyncio.sleep(_LOG_INTERVAL)
        if done == progress()[0]:  # an idle stream stays quiet
            continue
        rate = (stats.stream_bytes - counted) / (time.monotonic() - then)
        (done, size), counted, then = progress(), stats.stream_bytes, time.monotonic()
        log.info(label, bytes=done, of=size, mbit_per_second=round(rate * 8e-6, 1))


async def _draw(label: str, progress: Progress, stats: Stats) -> None:
    await asyncio.sleep(_QUIET_START)
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn(label),
        bars.BarColumn(),
        bars.DownloadColumn(),
        bars.TransferSpeedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=5,
    ) as bar:
        position, size = progress()
        task = bar.add_task(label, total=size, completed=position)
        resumed_at = position - stats.stream_bytes
        while True:
            position, size = progress()
            # What an earlier attempt has brought must not count towards the speed.
            if abs(position - stats.stream_bytes - resumed_at) > limits.WINDOW_BYTES:
                resumed_at = position - stats.stream_bytes
                bar.reset(task, completed=position)
            bar.update(task, total=size, completed=position, refresh=True)
            await asyncio.sleep(_DRAW_INTERVAL)
