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
from rrnc_net.network.header import HEADERS
from rrnc_net.network.keytext import PUBLIC_KEY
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
from rrnc_net.network.textfiles import plain, read_text
from rrnc_net.network.wording import printable, quoted, suggestion

_TOP_KEYS = ("version", "model", "mtu", "generation_size", "nodes", "links")
_NODE_KEYS = ("role", "address", "side", "public_key")
_LINK_KEYS = ("from", "to", "rate")

_MAX_LINKS = limits.NODES * limits.NEIGHBOURS // 2  # each has two ends

_parse_address = partial(Address.parse, default_port=FIRST_PORT)
_parse_side = partial(Address.parse, default_port=FIRST_PORT + 1)

# Mail wraps a long line, and TOML allows no line end between these quotes.
_WRAPPED_KEY = re.compile(r"""(?i)(["'])(\s*rrnc-\s*public-[0-9a-f:\s]{1,400})\1""")

_Choice = TypeVar("_Choice", bound=StrEnum)


def load_network(path: str | os.PathLike[str]) -> Network:
    text = read_text(Path(path), "network file", limits.NETWORK_FILE_BYTES)
    return parse_network(text, printable(os.fspath(path)))


def parse_network(text: str, origin: str = "network file") -> Network:
    """The checked network. `origin` names the text in error messages."""
    return read_document(_WRAPPED_KEY.sub(_unwrap, plain(text)), origin, "network file", _network)


def _unwrap(match: re.Match[str]) -> str:
    """As a multi-line string, which keeps every line's number."""
    is_multi_line = match.string[: match.start()].endswith(2 * match[1])
    return match[0] if is_multi_line else f'"""{match[2]}"""'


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
    stated = {key: value for key, value in document.items() if key.lower() == "version"}
    version = _Table(stated, (), "the file", _TOP_KEYS).optional("version", _version, 1)
    top = _Table(document, (), "the file", _TOP_KEYS)
    model = top.optional("model", _one_of(Model), Model.SECRET_CHANNEL)
    mtus = _between(limits.MIN_MTU_BYTES, limits.MAX_MTU_BYTES)
    sizes = _between(limits.MIN_GENERATION_PACKETS, limits.MAX_GENERATION_PACKETS)
    mtu = top.optional("mtu", mtus, DEFAULT_MTU)
    generation_size = top.optional("generation_size", sizes, DEFAULT_GENERATION_SIZE)
    nodes = _nodes(top.values.get("nodes"), model, version)
    links, places = _links(top.values.get("links", []))
    network = Network(model, mtu, generation_size, nodes, tuple(links), version)
    check_network(network, places)
    return network


def _nodes(tables: object, model: Model, version: int) -> dict[str, Node]:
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
        if version == 1 and "public_key" in node.values:
            raise Mistake(
                ("nodes", name, "public_key"),
                "public keys belong to version 2; put version = 2 at the top of the file",
            )
        key = node.required("public_key", _public_key) if version > 1 else b""
        listed = version == 1 or "address" in node.values
        address = node.required("address", _parse_address) if listed else None
        side = node.optional("side", _parse_side, None) if model is Model.SECRET_CHANNEL else None
        nodes[name] = Node(name, role, address, side, key)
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


def _public_key(text: str) -> bytes:
    return PUBLIC_KEY.parse(text, "this")


def _version(text: str) -> int:
    if (number := text.removesuffix(".0")) not in map(str, HEADERS):
        raise ConfigError(
            f"this rrnc reads network files of versions 1 and 2, not {quoted(text)}; "
            "upgrade rrnc-net on this host"
        )
    return int(number)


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
