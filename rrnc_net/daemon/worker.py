"""One thread for a daemon's disk work, so that it stays off the event loop and in order."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Worker:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "rrnc-files")

    def run(
        self, function: Callable[[*Arguments], T], *arguments: *Arguments
    ) -> "asyncio.Future[T]":
        """Cancelling the result does not stop a call that has begun; the next waits for it."""
        return asyncio.get_running_loop().run_in_executor(self._pool, function, *arguments)

    def run_finally(self, function: Callable[[], None]) -> None:
        """Clean up after the calls before it, with nobody waiting."""
        self._pool.submit(function)

    def close(self) -> None:
        """Wait for the calls that were not cancelled, which the caller has made sure will end."""
        self._pool.shutdown()
