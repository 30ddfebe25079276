"""The hook for writing a malicious relay. It is public API; docs/attacks.md is its manual."""

from collections import Counter
from functools import cached_property
from typing import ClassVar

from rrnc_net.attacks.packets import Packets
from rrnc_net.attacks.rogue import Rogue
from rrnc_net.protocol.machine import Machine
from rrnc_net.protocol.relay import RelayNode


class Attack:
    """What a malicious relay does. Override `tamper`:

    class ZeroPayload(Attack):
        def tamper(self, packets):
            packets.payload[:] = 0
    """

    def tamper(self, packets: Packets) -> None:
        """Alter, drop, delay or add to what an honest relay would send."""

    @cached_property
    def counts(self) -> Counter[str]:
        """How many datagrams this attack has "altered", "dropped", "delayed" and "added"."""
        return Counter()

    def __call__(self, relay: RelayNode) -> Machine:
        """Take over an honest relay. The daemon and the simulator call this."""
        return Rogue(relay, self)


class Takeover(Attack):
    """A kind that is a subclass of `Rogue`."""

    machine: ClassVar[type[Rogue]]

    def __call__(self, relay: RelayNode) -> Rogue:
        return self.machine(relay, self)
