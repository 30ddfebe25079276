"""The relay's daemon."""

import os
from collections.abc import Callable

from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.symptoms import Symptoms
from rrnc_net.network.model import Address, Network, Role
from rrnc_net.protocol.machine import Machine
from rrnc_net.protocol.relay import Relay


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
        relay = Relay(self.network, self.node.name, os.urandom, room)
        self._symptoms = Symptoms(relay.links)
        return self._attack(relay) if self._attack else relay

    def _handle_events(self, events: list[object]) -> None:
        self._symptoms.check_network_file()
