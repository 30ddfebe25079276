"""Keeps a flood of events from becoming a flood of log lines."""

import time
from collections.abc import Callable, Hashable


class LogLimiter:
    """Allows one line for each key, and `keys` lines in all, in any `seconds`.

    With `seconds=math.inf`, each key is allowed once.
    """

    def __init__(
        self, seconds: float = 10.0, keys: int = 16, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._seconds = seconds
        self._keys = keys
        self._clock = clock
        self._allowed_at: dict[Hashable, float] = {}  # oldest first

    def allow(self, key: Hashable) -> bool:
        now = self._clock()
        while self._allowed_at:
            oldest = next(iter(self._allowed_at))
            if now - self._allowed_at[oldest] < self._seconds:
                break
            del self._allowed_at[oldest]
        # A full table refuses: evicting would let invented keys through without limit.
        if key in self._allowed_at or len(self._allowed_at) >= self._keys:
            return False
        self._allowed_at[key] = now
        return True
