"""How a daemon runs as a command: on uvloop, with its metrics, until it ends or is signalled."""

import asyncio
import signal
import sys
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, NoReturn

import structlog
import uvloop

from rrnc_net import field
from rrnc_net.cli.options import Settings
from rrnc_net.daemon import systemd
from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.loglimit import LogLimiter

log = structlog.get_logger()

INTERRUPTED = "it was interrupted"


def run(main: Coroutine[Any, Any, bool], *, stopping_is_success: bool) -> NoReturn:
    """Exit with 0 if `main` returns True. SIGTERM and Ctrl-C cancel it, and it may still return."""

    async def until_signal() -> bool:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(main)
        loop.set_exception_handler(_seldom_handler())
        for number in signal.SIGINT, signal.SIGTERM:
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        try:
            return await task
        except asyncio.CancelledError:
            if stopping_is_success:
                log.info("stopped")
            else:
                log.error("not delivered", reason=INTERRUPTED)
            return stopping_is_success

    succeeded = uvloop.run(until_signal())
    for number in signal.SIGINT, signal.SIGTERM:  # one more must not change the exit status
        signal.signal(number, signal.SIG_IGN)
    sys.exit(0 if succeeded else 1)


def _seldom_handler() -> Callable[[asyncio.AbstractEventLoop, dict[str, Any]], None]:
    """A socket's callback that raises is called again at once; its tracebacks would fill a disk."""
    limiter = LogLimiter(60)

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if limiter.allow(type(context.get("exception")).__name__):
            loop.default_exception_handler(context)

    return handle


@asynccontextmanager
async def serving(daemon: Daemon, settings: Settings) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(daemon)
        if settings.metrics:
            from rrnc_net.daemon import metrics

            await stack.enter_async_context(metrics.serve(daemon, settings.metrics))
        node = daemon.node
        log.info(
            f"{node.role} is up",
            node=node.name,
            address=str(node.address or "none; it dials out"),
            model=str(settings.network.model),
            kernel=field.KERNEL,
        )
        systemd.notify_ready()
        yield


async def serve(daemon: Daemon, settings: Settings) -> bool:
    async with serving(daemon, settings):
        await daemon.serve_forever()
    return False
