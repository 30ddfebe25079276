"""Networks built from their shape. `Network.with_addresses` puts them on real hosts."""

from collections.abc import Iterable, Sequence
from itertools import count, pairwise, product

from rrnc_net.network.model import (
    DEFAULT_GENERATION_SIZE,
    DEFAULT_MTU,
    Address,
    Link,
    Model,
    Network,
    Node,
    Role,
)

FIRST_PORT = 7000


def from_links(
    links: Iterable[tuple[str, str, int | None]],
    *,
    model: Model = Model.SECRET_CHANNEL,
    mtu: int = DEFAULT_MTU,
    generation_size: int = DEFAULT_GENERATION_SIZE,
) -> Network:
    """The network of these (sender, receiver, rate) links, on placeholder loopback addresses.

    The nodes that only send are the sources, and those that only receive are the sinks.
    """
    joined = tuple(Link(*link) for link in links)
    senders = dict.fromkeys(link.sender for link in joined)
    receivers = dict.fromkeys(link.receiver for link in joined)
    roles = {name: Role.SOURCE for name in senders if name not in receivers}
    roles |= {name: Role.RELAY for name in receivers if name in senders}
    roles |= {name: Role.SINK for name in receivers if name not in senders}
    addresses = (Address("127.0.0.1", port) for port in count(FIRST_PORT))
    nodes = {}
    for name, role in roles.items():
        has_side = role is Role.SINK and model == Model.SECRET_CHANNEL
        nodes[name] = Node(name, role, next(addresses), next(addresses) if has_side else None)
    return Network(Model(model), mtu, generation_size, nodes, joined)


def mesh_links(
    layers: Iterable[Sequence[str]], rate: int | None
) -> list[tuple[str, str, int | None]]:
    """A link from every node of each layer to every node of the next."""
    return [(*ends, rate) for upper, lower in pairwise(layers) for ends in product(upper, lower)]


def layered(
    widths: Sequence[int],
    *,
    model: Model = Model.SECRET_CHANNEL,
    rate: int | None = None,
    mtu: int = DEFAULT_MTU,
    generation_size: int = DEFAULT_GENERATION_SIZE,
    sinks: int = 1,
) -> Network:
    """`source`, layers of relays `r1`, `r2`..., and `sink` (or `sink1`, `sink2`...), fully meshed.

    `[]` is a direct link, `[1, 1, 1]` a chain of four hops, and `[3]` three parallel relays.
    """
    numbers = count(1)
    relays = [[f"r{next(numbers)}" for _ in range(width)] for width in widths]
    last = ["sink"] if sinks == 1 else [f"sink{number + 1}" for number in range(sinks)]
    links = mesh_links([["source"], *relays, last], rate)
    return from_links(links, model=model, mtu=mtu, generation_size=generation_size)


def butterfly(
    rate: int | None = None,
    *,
    model: Model = Model.SECRET_CHANNEL,
    mtu: int = DEFAULT_MTU,
    generation_size: int = DEFAULT_GENERATION_SIZE,
) -> Network:
    """`r1` feeds `sink1` and `r2` feeds `sink2`; both share the middle link, `r3` to `r4`."""
    middle = [["source"], ["r1", "r2"], ["r3"], ["r4"], ["sink1", "sink2"]]
    links = [*mesh_links(middle, rate), ("r1", "sink1", rate), ("r2", "sink2", rate)]
    return from_links(links, model=model, mtu=mtu, generation_size=generation_size)
