"""The receiving end of a link: it drops duplicates, and reports what arrived and what did not."""

from rrnc_net import limits
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import SEQUENCE_SPACE, Report, rising_bits

# For interactive packets. A prompt report would wake both ends just as the answer comes through.
LAZY_REPORT_SECONDS = 0.02

_WINDOW_MASK = (1 << limits.REPORT_PACKETS) - 1
_REORDER_SECONDS = 0.002  # a gap is reported after this long (cf. RFC 9002, section 6.1)
_REORDER_PACKETS = 12  # or at once, if a batch this long has not filled it


class LinkReceiver:
    def __init__(self, fingerprint: bytes, delay: float, window: int) -> None:
        self._fingerprint = fingerprint
        self._delay = delay
        self._window = window
        self._highest = self._span = self._missing = 0
        self._highest_at = 0.0
        self._unreported_bytes = 0
        self.blocked: set[int] = set()  # flows
        self.deadline = NEVER

    @property
    def used(self) -> bool:
        """Whether a packet or a probe has ever come."""
        return bool(self._span)

    def accept(
        self, now: float, sequences: list[int], length: int, lazy: bool = False
    ) -> list[int] | None:
        """Note arrivals. Returns the positions of the new ones, or None if all are new."""
        count, first = len(sequences), sequences[0]
        self._unreported_bytes += count * length
        urgent = 4 * self._unreported_bytes >= self._window
        delay = LAZY_REPORT_SECONDS if lazy else self._delay
        self.deadline = now if urgent else min(self.deadline, now + delay)
        highest, steps = self._highest, sequences[-1] - self._highest
        is_ahead = self._span and first > highest and steps <= limits.REPORT_PACKETS
        if is_ahead and (arrived := rising_bits(sequences, steps)):
            self._advance(now, steps, (1 << steps) - 1 ^ arrived)
            fresh = None
        else:
            fresh = [index for index, sequence in enumerate(sequences) if self._note(now, sequence)]
        if self._highest - highest > (count if fresh is None else len(fresh)) and not lazy:
            wait = 0.0 if count >= _REORDER_PACKETS else _REORDER_SECONDS
            self.deadline = min(self.deadline, now + wait)
        return None if fresh is None or len(fresh) == count else fresh

    def probed(self, now: float, sequence: int) -> None:
        self._note(now, sequence)
        self.deadline = now

    def block(self, now: float, blocking: bool, flow: int = 0) -> None:
        """Close the receive window for one flow, or open it again."""
        if blocking != (flow in self.blocked):
            self.blocked ^= {flow}
            self.deadline = now

    def report(self, now: float) -> Report:
        self.deadline = NEVER
        self._unreported_bytes = 0
        arrivals = self._highest, self._span, self._missing, now - self._highest_at
        blocked = tuple(sorted(self.blocked)[: limits.BLOCKED_FLOWS])
        return Report(self._fingerprint, *arrivals, self._window, blocked)

    def _note(self, now: float, sequence: int) -> bool:
        ahead = (sequence - self._highest) % SEQUENCE_SPACE
        behind = -ahead % SEQUENCE_SPACE
        if behind < min(self._span, limits.REPORT_PACKETS):
            was_missing = self._missing >> behind & 1
            self._missing &= ~(1 << behind)
            return bool(was_missing)
        if self._span and ahead <= limits.REPORT_PACKETS:
            self._advance(now, ahead, (1 << ahead) - 2)
        elif self._span and behind < limits.REPORT_PACKETS:  # overtaken by the link's first packet
            self._missing |= (1 << behind) - (1 << self._span)
            self._span = behind + 1
        else:  # one end has restarted, or the link was down for long
            self._highest, self._highest_at, self._span, self._missing = sequence, now, 1, 0
        return True

    def _advance(self, now: float, steps: int, missing: int) -> None:
        self._highest = (self._highest + steps) % SEQUENCE_SPACE
        self._highest_at = now
        self._span = min(self._span + steps, limits.REPORT_SPAN_PACKETS)
        self._missing = (self._missing << steps | missing) & _WINDOW_MASK
