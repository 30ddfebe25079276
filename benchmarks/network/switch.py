"""An attack that the benchmark turns on and off."""

import signal

from rrnc_net.attacks import Packets
from rrnc_net.attacks.tampering import Pollute


class Switch(Pollute):
    """Honest at first. Each SIGUSR1 changes that."""

    def __init__(self) -> None:
        self._on = False
        signal.signal(signal.SIGUSR1, self.toggle)

    def tamper(self, packets: Packets) -> None:
        if self._on:
            super().tamper(packets)

    def toggle(self, *_: object) -> None:
        self._on = not self._on
