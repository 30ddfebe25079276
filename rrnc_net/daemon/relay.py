"""The relay's daemon."""

import os
from collections.abc import Callable

from blake3 import blake3

from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.host import HostSettings
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import Machine
from rrnc_net.protocol.relay import RelayNode

_SEED_BYTES = 32


def _entropy(size: int) -> bytes:
    """A generation takes 4 KiB of coefficients, which BLAKE3 makes faster than the kernel."""
    return blake3(os.urandom(_SEED_BYTES)).digest(size)


class RelayDaemon(Daemon):
    """`attack` wraps the honest machine in a malicious one."""

    _entropy = staticmethod(_entropy)

    def __init__(
        self,
        network: Network,
        name: str,
        *,
        host: HostSettings | None = None,
        attack: Callable[[RelayNode], Machine] | None = None,
    ) -> None:
        super().__init__(network, network.node(name, Role.RELAY), host)
        self._attack = attack

    def _build(self, links: Links) -> Machine:
        node = RelayNode(links)
        return self._attack(node) if self._attack else node

    def _handle_events(self, events: list[Event]) -> None:
        self._symptoms.check_network_file()
