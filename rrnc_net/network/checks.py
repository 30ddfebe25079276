"""The rules that a network must keep as a whole."""

import re
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import pairwise

from rrnc_net import limits
from rrnc_net.network.model import Address, Link, Model, Network, Node, Role
from rrnc_net.network.places import Mistake, Place
from rrnc_net.network.wording import listed, quoted, suggestion

_NAME = re.compile(rf"[A-Za-z0-9_][A-Za-z0-9_.-]{{0,{limits.NODE_NAME_CHARS - 1}}}")


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise Mistake(
            ("nodes", name),
            f"{quoted(name)} cannot name a node; use up to {limits.NODE_NAME_CHARS} ASCII letters, "
            "digits, '_', and (not at the start) '-' or '.'",
        )


def check_network(network: Network, link_places: Sequence[Place] = ()) -> None:
    """Raise a Mistake for the first rule that is broken. `link_places` says where each link is."""
    places = link_places or [("links", index) for index in range(len(network.links))]
    _check_roles(network)
    _check_addresses(network)
    _check_public_keys(network)
    seen = set()
    for link, place in zip(network.links, places, strict=True):
        _check_link(network, link, place)
        if (link.sender, link.receiver) in seen:
            raise Mistake(
                place, f"a second link from {link.sender} to {link.receiver}; keep only one"
            )
        seen.add((link.sender, link.receiver))
    _check_neighbours(network)
    _check_no_cycle(network, places)
    _check_paths(network)
    _check_sides(network)


def _check_roles(network: Network) -> None:
    if len(network.nodes) > limits.NODES:
        raise Mistake(("nodes",), f"{len(network.nodes)} nodes; the most is {limits.NODES}")
    if len(network.sinks) > limits.SINKS:
        raise Mistake(("nodes",), f"{len(network.sinks)} sinks; the most is {limits.SINKS}")
    sources = [name for name, node in network.nodes.items() if node.role is Role.SOURCE]
    for role, names in ((Role.SOURCE, sources), (Role.SINK, network.sinks)):
        if not names:
            raise Mistake(("nodes",), f'there is no {role}; give a node role = "{role}"')
    if len(sources) > 1 and network.version == 1:
        raise Mistake(
            ("nodes", sources[1], "role"),
            f"in version 1 a network has one source, but this has {listed(sources)}; "
            "use version 2, or write a file for each",
        )
    if len(sources) > (most := min(limits.SOURCES, limits.PAIRS // len(network.sinks))):
        raise Mistake(
            ("nodes",),
            f"{len(sources)} sources; with {len(network.sinks)} sinks, the most is {most}",
        )


def _check_addresses(network: Network) -> None:
    owners: dict[Address, str] = {}
    for name, node in network.nodes.items():
        if node.address:
            _claim(owners, node.address, name, "address")
        if network.model is Model.SHARED_SECRET:
            continue
        if node.side is None:
            continue
        if node.role is Role.SINK or (node.role is Role.SOURCE and network.version > 1):
            _claim(owners, node.side, name, "side")
        else:
            who = "a sink" if network.version == 1 else "a sink or the source"
            raise Mistake(
                ("nodes", name, "side"),
                f"{name} is a {node.role}, and only {who} has a side socket; remove this line",
            )


def _check_sides(network: Network) -> None:
    for sink in map(network.nodes.__getitem__, network.sinks):
        for source in map(network.nodes.__getitem__, network.side_peers(sink.name)):
            if not (sink.side or source.side):
                raise Mistake(("nodes", sink.name), _no_side(source, sink))


def _no_side(source: Node, sink: Node) -> str:
    other_model = f'set model = "{Model.SHARED_SECRET}"'
    if (address := sink.address or source.address) is None:
        return f"a side channel needs an address at {sink.name} or at {source.name}; {other_model}"
    example = Address(address.host, address.port % 65535 + 1)
    where = "" if sink.address else f" to the source {source.name}"
    return (
        f'the sink {sink.name} needs a side socket; add side = "{example}"{where}, or {other_model}'
    )


def _claim(owners: dict[Address, str], address: Address, name: str, key: str) -> None:
    place, owner = ("nodes", name, key), f"the {key} of {name}"
    literal = _literal(address)
    if address.port == 0 or (literal is not None and literal.is_unspecified):
        raise Mistake(
            place,
            f"{owner} is {address}, which no neighbour can send to; give the host and port "
            "that they know it by (--bind sets what a daemon listens on)",
        )
    same = Address("127.0.0.1", address.port) if address.host == "localhost" else address
    if same in owners:
        raise Mistake(place, f"{owner}, {address}, is also {owners[same]}; give it another port")
    owners[same] = owner


def _check_public_keys(network: Network) -> None:
    owners: dict[bytes, str] = {}
    for name, node in network.nodes.items():
        for half in filter(None, (node.public_key[:32], node.public_key[32:])):
            if owners.setdefault(half, name) != name:
                raise Mistake(
                    ("nodes", name, "public_key"),
                    f"{name} has the same public key as {owners[half]}; each node needs its own "
                    "identity, which `rrnc identity FILE` makes",
                )


def _literal(address: Address) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(address.host)
    except ValueError:
        return None


def _check_link(network: Network, link: Link, place: Place) -> None:
    for key, name, barred in (("from", link.sender, Role.SINK), ("to", link.receiver, Role.SOURCE)):
        if name not in network.nodes:
            fix = suggestion(name, network.nodes) or f"; there are {listed(list(network.nodes))}"
            raise Mistake((*place, key), f"no node is named {quoted(name)}{fix}")
        if network.nodes[name].role is barred:
            raise Mistake(
                (*place, key),
                f"a link cannot lead {key} the {barred} {name}; links point the way the data "
                "flows, and replies need none of their own",
            )
    if link.sender == link.receiver:
        raise Mistake(place, f"this link leads from {link.sender} to itself; change one end")
    ends = [at for name in (link.sender, link.receiver) if (at := network.nodes[name].address)]
    if not ends:
        raise Mistake(
            place,
            f"neither {link.sender} nor {link.receiver} has an address, so neither can dial the "
            "other; give one of them an address, or put a relay that has one between them",
        )
    if network.version == 1 and {end.version for end in map(_literal, ends) if end} == {4, 6}:
        raise Mistake(
            place,
            f"{link.sender} and {link.receiver} cannot reach each other: one has an IPv4 address "
            "and the other an IPv6 address; give them the same kind",
        )


def _check_neighbours(network: Network) -> None:
    for name in network.nodes:
        count = len(network.neighbours(name))
        if count > limits.NEIGHBOURS:
            raise Mistake(
                ("nodes", name), f"{name} has {count} links; the most is {limits.NEIGHBOURS}"
            )


def _check_no_cycle(network: Network, places: Sequence[Place]) -> None:
    try:
        TopologicalSorter({name: network.upstreams(name) for name in network.nodes}).prepare()
    except CycleError as error:
        cycle = error.args[1]
        following = dict(pairwise(cycle))
        last = max(
            index
            for index, link in enumerate(network.links)
            if following.get(link.sender) == link.receiver
        )
        raise Mistake(
            places[last],
            f"the links form a cycle, {' -> '.join(cycle)}; remove one (replies need no link)",
        ) from None


def _check_paths(network: Network) -> None:
    reached = set().union(*map(network.below, network.sources))
    cut_off = [name for name in (*network.sinks, *network.relays) if name not in reached]
    if cut_off:
        # Without a cycle, the part that is cut off starts at a node that no link leads to.
        first = min(name for name in network.above(cut_off[0]) if not network.upstreams(name))
        raise Mistake(
            ("nodes", first),
            f"no path leads from {' or '.join(network.sources)} "
            f"to the {network.nodes[cut_off[0]].role} "
            f'{cut_off[0]}; add a link with to = "{first}"',
        )
    for name in *network.relays, *network.sources:
        if not network.downstreams(name):
            role = network.nodes[name].role
            raise Mistake(
                ("nodes", name),
                f'the {role} {name} leads to no sink; add a link with from = "{name}"',
            )
