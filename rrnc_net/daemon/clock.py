"""The time that a daemon hands to its state machine. It stands still while the daemon does.

A process that was stopped, suspended or frozen has not waited for its peers, so that time must not
run down a timeout. No clock of the system leaves it out, but it shows as a missed heartbeat.
"""

import asyncio
import time
from collections.abc import Callable

HEARTBEAT_SECONDS = 0.25  # costs an idle daemon next to nothing
LONGEST_STEP_SECONDS = 2 * HEARTBEAT_SECONDS  # a heartbeat may be late on a busy host


class Clock:
    """`monotonic` is not the loop's own clock, which under uvloop counts whole milliseconds."""

    def __init__(self, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._monotonic = monotonic
        self._read_at = monotonic()
        self._skipped_seconds = 0.0
        self._loop = asyncio.get_running_loop()
        self._heartbeat: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self.now()
        self._heartbeat = self._loop.call_later(HEARTBEAT_SECONDS, self.start)

    def close(self) -> None:
        if self._heartbeat:
            self._heartbeat.cancel()

    def now(self) -> float:
        reading = self._monotonic()
        if (excess := reading - self._read_at - LONGEST_STEP_SECONDS) > 0:
            self._skipped_seconds += excess
        self._read_at = reading
        return reading - self._skipped_seconds

    async def sleep(self, seconds: float) -> None:
        ends_at = self.now() + seconds
        while (left := ends_at - self.now()) > 0:
            await asyncio.sleep(min(left, HEARTBEAT_SECONDS))
