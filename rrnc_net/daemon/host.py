"""What one host decides for its node, apart from the network file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from rrnc_net.daemon.udp.uplink import Uplink
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address, Network, Role
from rrnc_net.network.rates import parse_rate, show_rate
from rrnc_net.network.wording import listed, quoted, suggestion
from rrnc_net.protocol.crypto.identity import Identity, public_bytes

MIN_BWLIMIT_BITS = 32_000  # the slowest link that is supported
NO_IDENTITIES = (
    "an identity is given, but the network file is of version 1, which has none; "
    "use a file of version 2, or leave the identity out"
)


@dataclass(frozen=True)
class HostSettings:
    bind: Address | None = None
    identity: Identity | None = None
    via: Mapping[str, str] = field(default_factory=dict)  # an interface or address, by neighbour
    bwlimit: int | None = None  # bit/s

    def source_in(self, network: Network) -> str:
        """Where there are several, the identity tells."""
        if self.identity is None or len(network.sources) == 1:
            return network.source
        return network.node(owner_of(network, self.identity), Role.SOURCE).name

    def check_identity(self, network: Network, name: str) -> None:
        if network.version == 1:
            if self.identity:
                raise ConfigError(NO_IDENTITIES)
            return
        if self.identity is None:
            raise ConfigError(
                f"the network file is of version 2, so {name} needs its identity; "
                "add identity=load_identity(FILE)"
            )
        if (owner := owner_of(network, self.identity)) != name:
            raise ConfigError(f"this is the identity of {owner}, not of {name}")

    def uplinks(self, network: Network, name: str) -> dict[str, Uplink]:
        if self.via and network.version == 1:
            raise ConfigError(
                "tying a link to an uplink needs a network file of version 2; "
                "in version 1, neighbours know a node by its one address"
            )
        neighbours = network.neighbours(name)
        for other in self.via.keys() - neighbours:
            raise ConfigError(
                f"{name} has no link with {quoted(other)} (its neighbours: {listed(neighbours)})"
                + suggestion(other, neighbours)
            )
        return {other: Uplink.parse(text) for other, text in self.via.items()}


def chosen_sinks(network: Network, source: str, names: Iterable[str]) -> tuple[str, ...]:
    """Those that a user named, or else all that this source reaches."""
    below = network.far_ends(source)
    chosen = sorted({network.node(name, Role.SINK).name for name in names})
    for name in chosen:
        if name not in below:
            raise ConfigError(f"no path leads from {source} to {name}; it reaches {listed(below)}")
    return tuple(chosen) or below


def tunnel_node(network: Network, identity: Identity | None, name: str | None = None) -> str:
    """The one that is named, or else the identity's."""
    if network.version == 1:
        raise ConfigError(
            "a tunnel needs a network file of version 2; `rrnc init --keys` writes one"
        )
    if identity is None:
        raise ConfigError("a tunnel needs its node's identity")
    owner = owner_of(network, identity)
    if name not in (None, owner):
        raise ConfigError(f"this is the identity of {owner}, not of {quoted(name)}")
    if network.nodes[owner].role is Role.RELAY:
        raise ConfigError(f"{owner} is a relay; a tunnel runs on a source and on a sink")
    return owner


def owner_of(network: Network, identity: Identity) -> str:
    key = public_bytes(identity)
    for name, node in network.nodes.items():
        if node.public_key == key:
            return name
    raise ConfigError(
        "this identity belongs to no node of the network file; "
        f"its public key is {identity.public_key}"
    )


def parse_bwlimit(text: str) -> int:
    if (rate := parse_rate(text)) < MIN_BWLIMIT_BITS:
        raise ConfigError(f"a limit of {show_rate(rate)} is below {show_rate(MIN_BWLIMIT_BITS)}")
    return rate
