"""The receiving end of a link: it drops duplicates, and reports what arrived and what did not."""

from rrnc_net import limits
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import SEQUENCE_SPACE, Report

_WINDOW_MASK = (1 << limits.REPORT_PACKETS) - 1
_LOSS_DELAY = 0.002  # lets slightly reordered packets catch up
_SURE_OF_LOSS = 12  # within this many packets, a reordered one would have caught up


class Inlet:
    def __init__(self, fingerprint: bytes, delay: float, room: int) -> None:
        self._fingerprint = fingerprint
        self._delay = delay
        self._room = room
        self._highest = self._span = self._missing = 0
        self._highest_at = 0.0
        self._unreported_bytes = 0
        self.holding = False
        self.deadline = NEVER

    def accept(self, now: float, sequences: list[int], length: int) -> list[int] | None:
        """Note arrivals. Returns the positions of the new ones, or None if all are new."""
        count, first = len(sequences), sequences[0]
        self._unreported_bytes += count * length
        urgent = 4 * self._unreported_bytes >= self._room
        self.deadline = now if urgent else min(self.deadline, now + self._delay)
        if first == self._highest + 1 and sequences == list(range(first, first + count)):
            self._advance(now, count, 0)
            return None
        highest = self._highest
        fresh = [index for index, sequence in enumerate(sequences) if self._note(now, sequence)]
        if count >= _SURE_OF_LOSS and self._highest - highest > len(fresh):
            self.deadline = now
        return None if len(fresh) == count else fresh

    def probed(self, now: float, sequence: int) -> None:
        self._note(now, sequence)
        self.deadline = now

    def hold(self, now: float, holding: bool) -> None:
        """Ask the sender to pause, or to go on."""
        if holding != self.holding:
            self.holding = holding
            self.deadline = now

    def report(self, now: float) -> Report:
        self.deadline = NEVER
        self._unreported_bytes = 0
        delay, room = now - self._highest_at, 0 if self.holding else self._room
        return Report(self._fingerprint, self._highest, self._span, self._missing, delay, room)

    def _note(self, now: float, sequence: int) -> bool:
        ahead = (sequence - self._highest) % SEQUENCE_SPACE
        behind = -ahead % SEQUENCE_SPACE
        if behind < min(self._span, limits.REPORT_PACKETS):
            was_missing = self._missing >> behind & 1
            self._missing &= ~(1 << behind)
            return bool(was_missing)
        if self._span and ahead <= limits.REPORT_PACKETS:
            self._advance(now, ahead, (1 << ahead) - 2)
            if ahead > 1:
                self.deadline = min(self.deadline, now + _LOSS_DELAY)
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
