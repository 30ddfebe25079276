"""`rrnc_net.Relay`."""

from collections.abc import Mapping

from rrnc_net import attacks
from rrnc_net.api.node import Node
from rrnc_net.attacks import Attack
from rrnc_net.daemon.relay import RelayDaemon
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol.crypto.identity import Identity


class Relay(Node[RelayDaemon]):
    """Relays while its `async with` lasts. With an `attack`, it is malicious."""

    def __init__(
        self,
        network: Network,
        name: str,
        *,
        attack: str | Attack | type[Attack] | None = None,
        bind: str | None = None,
        metrics: str | None = None,
        identity: Identity | None = None,
        via: Mapping[str, str] | None = None,
        bwlimit: str | None = None,
    ) -> None:
        super().__init__(network, bind, metrics, identity, via, bwlimit)
        self._name = network.node(name, Role.RELAY).name
        self._host.check_identity(network, self._name)
        self._attack = None if attack is None else attacks.find(attack)

    async def serve_forever(self) -> None:
        """Wait until this is cancelled, or another task closes the relay."""
        await self._serve_forever()

    def _make(self) -> RelayDaemon:
        return RelayDaemon(self._network, self._name, host=self._host, attack=self._attack)
