"""Reading a scenario file. Each mistake is named with its line and, if possible, its fix."""

import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from rrnc_net import attacks, limits
from rrnc_net.errors import ConfigError
from rrnc_net.lab.rehearsal import quantities
from rrnc_net.lab.rehearsal.scenario import DEAD, Scenario
from rrnc_net.lab.simulator import Conditions
from rrnc_net.network.model import Link, Network, Role
from rrnc_net.network.places import Mistake, Place
from rrnc_net.network.rates import parse_rate
from rrnc_net.network.solvers import Edge
from rrnc_net.network.tables import Table, read_document
from rrnc_net.network.textfiles import read_text
from rrnc_net.network.wording import listed, printable, quoted, suggestion

VERSION = 1

_TOP_KEYS = ("version", "side_delay", "attacks", "links")
_LINK_KEYS = ("from", "to", "rate", "trace", "loss", "delay", "queue")
_ETHERNET_HEADER_BYTES = 14

_Settings = dict[str, tuple[Any, Place]]  # by key: a link's value, and where it stands


def load_scenario(path: Path, network: Network) -> Scenario:
    text = read_text(path, "scenario file", limits.SCENARIO_FILE_BYTES)
    read = partial(_scenario, network, path.parent)
    return read_document(text, printable(path), "scenario file", read)


def _scenario(network: Network, folder: Path, document: dict[str, object]) -> Scenario:
    top = _Table(document, (), "the file", _TOP_KEYS)
    top.optional("version", _check_version, None)
    return Scenario(
        _links(top.values.get("links", []), network, folder),
        _attacks(top.values.get("attacks", {}), network),
        top.optional("side_delay", quantities.parse_seconds, Scenario.side_delay),
    )


class _Table(Table):
    def misplaced(self, key: str, value: object) -> str:
        return _key_fix(key)


def _key_fix(key: str) -> str:
    if key in _TOP_KEYS:
        return "; move it to the top of the file, above the first table"
    if key in _LINK_KEYS:
        return "; it belongs under a [[links]] line"
    if key in ("model", "nodes", "generation_size"):
        return "; it belongs in the network file, which goes before --scenario"
    return ""


def _check_version(text: str) -> None:
    if text.removesuffix(".0") != str(VERSION):
        raise ConfigError(f"this rrnc reads scenarios of version {VERSION}, not {quoted(text)}")


def _attacks(table: object, network: Network) -> dict[str, str]:
    if not isinstance(table, dict):
        raise Mistake(("attacks",), 'write [attacks], in single brackets, and then RELAY = "KIND"')
    kinds = {}
    for written, kind in table.items():
        name = written.strip()
        try:
            if name not in network.nodes and (fix := _key_fix(name.lower())):
                raise ConfigError(f"{quoted(name)} is not a relay{fix}")
            if isinstance(kind, dict):
                raise ConfigError('write RELAY = "KIND"; a name with a dot needs quotes')
            if network.node(name, Role.RELAY).name in kinds:
                raise ConfigError(f"{name} has two attacks; keep one")
            kinds[name] = _kind(kind)
        except ConfigError as error:
            raise Mistake(("attacks", written), str(error)) from None
    return kinds


def _kind(kind: object) -> str:
    if not isinstance(kind, str):
        raise ConfigError(f'name one attack, in quotes, as in "pollute" or "{DEAD}"')
    if kind.strip().lower() == DEAD:
        return DEAD
    if (fix := suggestion(kind, [DEAD, *attacks.KINDS])) == suggestion(DEAD, [DEAD]):
        raise ConfigError(f"no attack is named {quoted(kind)}{fix}")
    try:
        attacks.find(kind)
    except ConfigError as error:
        if fix or ":" in kind:
            raise
        raise ConfigError(f'{error}; "{DEAD}" is a relay that does not run') from None
    return kind


def _links(tables: object, network: Network, folder: Path) -> dict[Edge, Conditions]:
    """A table without `from` or `to` matches any node there. One that names more ends wins."""
    if not isinstance(tables, list):
        raise Mistake(("links",), "start each link with [[links]], in double brackets")
    parsers: dict[str, Callable[[str], object]] = {
        "rate": parse_rate,
        "trace": cache(partial(_trace, folder)),
        "loss": quantities.parse_loss,
        "delay": quantities.parse_seconds,
        "queue": quantities.parse_queue,
    }
    rules: dict[tuple[str | None, ...], _Settings] = {}
    for index, written in enumerate(tables):
        place = ("links", index)
        table = _Table(written, place, "this link", _LINK_KEYS)
        if {"rate", "trace"} <= table.values.keys():
            raise Mistake((*place, "trace"), "this link has both a rate and a trace; keep one")
        settings: _Settings = {
            key: (table.required(key, parse), (*place, key))
            for key, parse in parsers.items()
            if key in table.values
        }
        for ends in product(*(_nodes(table, key, network) for key in ("from", "to"))):
            _check_ends(network, ends[0], ends[1], place)
            if ends in rules:
                raise Mistake(place, "an earlier [[links]] has the same from and to; merge the two")
            rules[ends] = settings
    links = {}
    for link in network.links:
        a, b = link.sender, link.receiver
        settings = {}
        for ends in (None, None), (a, None), (None, b), (a, b):
            if "rate" in (rule := rules.get(ends, {})):
                settings.pop("trace", None)
            settings |= rule
        links[a, b] = _conditions(settings, link, network.mtu + _ETHERNET_HEADER_BYTES)
    return links


def _nodes(table: Table, key: str, network: Network) -> Sequence[str | None]:
    if key not in table.values:
        return [None]
    for name in (names := table.names(key)):
        if name not in network.nodes:
            fix = suggestion(name, network.nodes) or f"; there are {listed(list(network.nodes))}"
            raise Mistake((*table.place, key), f"no node is named {quoted(name)}{fix}")
    return names


def _check_ends(network: Network, sender: str | None, receiver: str | None, place: Place) -> None:
    if sender and not network.downstreams(sender):
        problem = f"from the sink {sender}"
    elif receiver and not network.upstreams(receiver):
        problem = f"to the source {receiver}"
    elif sender and receiver and receiver not in network.downstreams(sender):
        problem = f"from {sender} to {receiver}"
    else:
        return
    fix = ""
    if sender and receiver in network.upstreams(sender):
        fix = "; swap from and to, which set both directions"
    elif sender and network.downstreams(sender):
        fix = f"; {sender} sends to {listed(network.downstreams(sender))}"
    raise Mistake(place, f"the network has no link {problem}{fix}")


def _trace(folder: Path, name: str) -> tuple[float, ...]:
    """A relative path starts beside the scenario file, or else in the working folder."""
    beside = folder / name
    found = next(filter(os.path.exists, (beside, Path(os.path.expanduser(name)))), beside)
    return quantities.load_trace(found)


def _conditions(settings: _Settings, link: Link, frame_bytes: int) -> Conditions:
    values = {key: value for key, (value, _) in settings.items()}
    if (queue := values.pop("queue", None)) is not None:
        rate = Conditions(**values).capacity(link.rate).mean
        size = round(queue.bytes + queue.packets * frame_bytes + queue.seconds * rate)
        if size < frame_bytes:
            raise Mistake(
                settings["queue"][1],
                f"queue: from {link.sender} to {link.receiver} this is {size} bytes, "
                f'and one packet needs {frame_bytes}; write "2 packets" or more',
            )
        values["queue_bytes"] = size
    return Conditions(**values)
