"""The addresses and identities of simulated nodes. They replace those of the network file."""

from collections import Counter
from random import Random

from rrnc_net.network.model import Address, Network
from rrnc_net.protocol.crypto.identity import Identity, public_bytes
from rrnc_net.protocol.secure.keypair import PathId

_LISTED_PORT = 1


class SimulatedHosts:
    def __init__(self, network: Network, seed: int) -> None:
        listed = [name for name, node in network.nodes.items() if node.address]
        # Nodes on one host would not pace themselves.
        network = network.with_addresses(
            {name: Address(f"host{index}", _LISTED_PORT) for index, name in enumerate(listed)}
        )
        self.identities: dict[str, Identity] = {}
        if network.version > 1:
            draw = Random(f"identities {seed}").randbytes
            self.identities = {name: Identity(draw(32)) for name in network.nodes}
            keys = {name: public_bytes(identity) for name, identity in self.identities.items()}
            network = network.with_public_keys(keys)
        self.network = network
        self._origins = {name: PathId(name, _LISTED_PORT) for name in network.nodes}
        self.misdirected: Counter[PathId] = Counter()  # bytes sent to where no neighbour is

    def origin(self, name: str) -> PathId:
        return self._origins[name]

    def move(self, name: str) -> None:
        """Give a node another port, as a NAT does when it has lost the mapping."""
        self._origins[name] = PathId(name, self._origins[name].port + 1)

    def reaches(self, path: PathId, name: str, size: int) -> bool:
        if path != self._origins[name]:
            self.misdirected[path] += size
        return path == self._origins[name]

    def locate(self, name: str) -> list[PathId]:
        return [PathId(name, _LISTED_PORT)] if self.network.nodes[name].address else []

    def locate_side(self, name: str) -> list[PathId]:
        return [PathId(name, _LISTED_PORT)] if self.network.nodes[name].side else []
