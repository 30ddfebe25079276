"""The relay's daemon."""

import os
from collections.abc import Callable

from blake3 import blake3

from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.symptoms import Symptoms
from rrnc_net.network.model import Address, Network, Role
from rrnc_net.protocol.machine import Machine
from rrnc_net.protocol.relay import Relay

_SEED_BYTES = 32


def _entropy(size: int) -> bytes:
    """A generation takes 4 KiB of coefficients, which BLAKE3 makes faster than the kernel."""
    return blake3(os.urandom(_SEED_BYTES)).digest(size)


class RelayDaemon(Daemon[Machine]):
    """`attack` wraps the honest machine in a malicious one."""

    def __init__(
        self,
        network: Network,
        name: str,
        *,
        bind: Address | None = None,
        attack: Callable[[Relay], Machine] | None = None,
    ) -> None:
        super().__init__(network, network.node(name, Role.RELAY), bind)
        self._attack = attack

    def _build(self, room: int) -> Machine:
        relay = Relay(self.network, self.node.name, _entropy, room)
        self._symptoms = Symptoms(relay.links)
        return self._attack(relay) if self._attack else relay

    def _handle_events(self, events: list[object]) -> None:
        self._symptoms.check_network_file()
