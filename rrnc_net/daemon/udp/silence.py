"""Notices an address that has stopped answering. Most dead addresses return no ICMP error."""

import time

SILENT_SECONDS = 1.0
SILENT_SENDS = 3  # the last datagram before an idle spell needs no answer


class Silence:
    def __init__(self) -> None:
        self._sends = 0
        self._since = 0.0

    def reset(self) -> None:
        self._sends = 0

    def note_send(self) -> bool:
        """True, once for each spell, when sends have gone unanswered for too long."""
        self._sends += 1
        if self._sends <= SILENT_SENDS:
            self._since = time.monotonic()
        elif time.monotonic() - self._since >= SILENT_SECONDS:
            self.reset()
            return True
        return False
