"""The sliding window that lets each numbered message in once (RFC 4303, section 3.4.3)."""

from collections.abc import Sequence

from rrnc_net import limits
from rrnc_net.protocol.wire import rising_bits


class ReplayWindow:
    def __init__(self, size: int = limits.REPLAY_WINDOW_MESSAGES) -> None:
        self._size = size
        self._newest = 0
        self._seen = 0  # bit i is set if `_newest - i` has been marked

    def is_new(self, number: int) -> bool:
        age = self._newest - number
        return age < 0 or (age < self._size and not self._seen >> age & 1)

    def mark(self, number: int) -> None:
        """Call only for an authentic message, or a forged number would move the window."""
        if number > self._newest:
            self._seen <<= min(number - self._newest, self._size)
            self._seen &= (1 << self._size) - 1
            self._newest = number
        self._seen |= 1 << self._newest - number

    def mark_run(self, numbers: Sequence[int]) -> bool:
        """Mark rising numbers at once, if they lie ahead of all others."""
        bits = rising_bits(numbers, self._size)
        if not bits or numbers[0] <= self._newest:
            return False
        self.mark(numbers[-1])
        self._seen |= bits
        return True
