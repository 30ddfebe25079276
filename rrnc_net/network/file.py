"""Reading a network file. Each mistake is named with its line and, if possible, its fix."""

import os
import re
from collections.abc import Callable
from enum import StrEnum
from functools import partial
from itertools import product
from pathlib import Path
from typing import TypeVar

from rrnc_net import limits
from rrnc_net.errors import ConfigError
from rrnc_net.network.checks import check_name, check_network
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
from rrnc_net.network.places import Mistake, Place
from rrnc_net.network.rates import parse_rate
from rrnc_net.network.shapes import FIRST_PORT
from rrnc_net.network.tables import Table, read_document
from rrnc_net.network.textfiles import read_text
from rrnc_net.network.wording import printable, quoted, suggestion

VERSION = 1

_TOP_KEYS = ("version", "model", "mtu", "generation_size", "nodes", "links")
_NODE_KEYS = ("role", "address", "side")
_LINK_KEYS = ("from", "to", "rate")

_MAX_LINKS = limits.NODES * limits.NEIGHBOURS // 2  # each has two ends

_parse_address = partial(Address.parse, default_port=FIRST_PORT)
_parse_side = partial(Address.parse, default_port=FIRST_PORT + 1)

_Choice = TypeVar("_Choice", bound=StrEnum)


def load_network(path: str | os.PathLike[str]) -> Network:
    text = read_text(Path(path), "network file", limits.NETWORK_FILE_BYTES)
    return parse_network(text, printable(os.fspath(path)))


def parse_network(text: str, origin: str = "network file") -> Network:
    """The checked network. `origin` names the text in error messages."""
    return read_document(text, origin, "network file", _network)


class _Table(Table):
    def misplaced(self, key: str, value: object) -> str:
        if self.place and key in _TOP_KEYS:
            return "; move it to the top of the file, above the first table"
        if key in _LINK_KEYS:
            return "; it belongs under a [[links]] line"
        if key in _NODE_KEYS:
            return "; it belongs under a [nodes.NAME] line"
        if self.keys == _NODE_KEYS and isinstance(value, dict):
            return '; a name with a dot needs quotes, as in [nodes."r1.lan"]'
        return ""


def _network(document: dict[str, object]) -> Network:
    # The version comes first, since a later one may have keys that are unknown here.
    version = {key: value for key, value in document.items() if key.lower() == "version"}
    _Table(version, (), "the file", _TOP_KEYS).optional("version", _check_version, None)
    top = _Table(document, (), "the file", _TOP_KEYS)
    model = top.optional("model", _one_of(Model), Model.SECRET_CHANNEL)
    mtus = _between(limits.MIN_MTU_BYTES, limits.MAX_MTU_BYTES)
    sizes = _between(limits.MIN_GENERATION_PACKETS, limits.MAX_GENERATION_PACKETS)
    mtu = top.optional("mtu", mtus, DEFAULT_MTU)
    generation_size = top.optional("generation_size", sizes, DEFAULT_GENERATION_SIZE)
    nodes = _nodes(top.values.get("nodes"), model)
    links, places = _links(top.values.get("links", []))
    network = Network(model, mtu, generation_size, nodes, tuple(links))
    check_network(network, places)
    return network


def _nodes(tables: object, model: Model) -> dict[str, Node]:
    if not tables:
        raise Mistake(("nodes",), "there are no nodes; `rrnc init` writes a file to start from")
    if not isinstance(tables, dict):
        raise Mistake(("nodes",), "start each node with [nodes.NAME], in single brackets")
    nodes = {}
    for written, table in tables.items():
        name = written.strip()
        check_name(name)
        if name in nodes:
            raise Mistake(("nodes", name), f"two nodes are named {name}; rename one")
        node = _Table(table, ("nodes", name), f"the node {name}", _NODE_KEYS)
        role = node.required("role", _one_of(Role))
        address = node.required("address", _parse_address)
        side = node.optional("side", _parse_side, None) if model is Model.SECRET_CHANNEL else None
        nodes[name] = Node(name, role, address, side)
    return nodes


def _links(tables: object) -> tuple[list[Link], list[Place]]:
    """The links, and for each the table that it comes from."""
    if not isinstance(tables, list):
        raise Mistake(("links",), "start each link with [[links]], in double brackets")
    links: list[Link] = []
    places: list[Place] = []
    for index, table in enumerate(tables):
        place = ("links", index)
        link = _Table(table, place, "this link", _LINK_KEYS)
        ends = product(link.names("from"), link.names("to"))
        rate = link.optional("rate", parse_rate, None)
        for sender, receiver in ends:
            if len(links) == _MAX_LINKS:
                raise Mistake(place, f"too many links; the most is {_MAX_LINKS}")
            links.append(Link(sender, receiver, rate))
            places.append(place)
    return links, places


def _check_version(text: str) -> None:
    if text.removesuffix(".0") != str(VERSION):
        raise ConfigError(
            f"this rrnc reads network files of version {VERSION}, not {quoted(text)}; "
            "upgrade rrnc-net on this host"
        )


def _one_of(choices: type[_Choice]) -> Callable[[str], _Choice]:
    def parse(text: str) -> _Choice:
        try:
            return choices(re.sub(r"[\s_]+", "-", text.lower()))
        except ValueError:
            names = [choice.value for choice in choices]
            raise ConfigError(
                f"{quoted(text)} is not one of {', '.join(names)}{suggestion(text, names)}"
            ) from None

    return parse


def _between(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        match = re.fullmatch(r"([0-9]{1,9})(\.0)?", text)
        if match is None or not lowest <= int(match[1]) <= highest:
            fix = "; a number takes no comma" if "," in text else ""
            raise ConfigError(
                f"{quoted(text)} is not a whole number from {lowest} to {highest}{fix}"
            )
        return int(match[1])

    return parse
