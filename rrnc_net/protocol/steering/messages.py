"""The messages of steering: a flow, a signature, and a msgpack array of number, origin and fields.

Nodes and links are named by their places in the sorted lists of the flow's view.
"""

import struct
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, get_args, get_origin

from rrnc_net import limits
from rrnc_net.network.model import Network
from rrnc_net.network.plan import Plan
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.crypto.identity import Identity, sign, verify
from rrnc_net.protocol.wire import (
    FLOW_BYTES,
    NAME_BYTES,
    Group,
    Kind,
    PeerError,
    expect,
    pack,
    unpack,
)

EPOCH_BYTES = 8
NONCE_BYTES = 6
CHECK_BYTES = 4  # of each row's hash; junk passes with a chance of about 2^-32
RATE_UNIT_BYTES = 125  # a second: 1 kbit/s

_SIGNATURE = slice(FLOW_BYTES, FLOW_BYTES + 64)
_GROUP = struct.Struct(f">BHH{NAME_BYTES}sHI")
_PAIR = struct.Struct(">HH")
_NONCE = struct.Struct(f">H{NONCE_BYTES}s")


class SignedPlan(NamedTuple):
    """Source."""

    epoch: bytes
    serial: int
    trial: bool
    flows: list[bytes]  # for each sink: link(2) and slots(2), for each link in use
    cut: list[int]  # the links that carry nothing but trials
    nonces: bytes  # node(2) and its nonce, for each that does not follow this epoch yet
    ceiling: int = 0  # of the source's pace, in rate units; 0 if it has none
    jumbo: bool = False  # whether packets may have several slices


class Request(NamedTuple):
    """Source: report your links' rates, and what you admitted of this group, if one is named."""

    epoch: bytes
    serial: int
    nodes: list[int]  # all if empty; if not, these answer by every way
    group: bytes
    check: bytes  # a fresh point, and the start of each row's hash at it; empty if it is invented


class Report(NamedTuple):
    """Any other node. Lists follow its sorted upstreams or downstreams."""

    epoch: bytes
    heard: int  # the highest serial; with `counter`, it orders a node's reports
    counter: int
    wide: bool  # it goes to every upstream, and not to one
    nonce: bytes  # empty if the node follows this epoch
    rates: list[int]  # to each downstream: 0 if it is down, 1 if not measured yet
    request: int  # the serial that it answers, or 0
    testimony: list[int]  # see `Testimony`
    samples: list[bytes]  # a recent group from each upstream, or nothing
    slices: bytes = b""  # the most for a packet to each downstream; empty if that is 1 for all


class Envelope(NamedTuple):
    """Source or sink: a sealed message, when short packets do not get through."""

    sink: int
    sealed: bytes


class Want(NamedTuple):
    """To one neighbour, unsigned: send me this plan."""

    number: int


Message = SignedPlan | Request | Report | Envelope | Want

_TYPES: tuple[type[Message], ...] = get_args(Message)


class Codec:
    def __init__(self, network: Network, flow: int = 0) -> None:
        self._network, self._of_file = network, Plan.of(network)
        self._flow = flow.to_bytes(FLOW_BYTES)
        self.nodes = sorted(network.nodes)
        self.links = sorted((link.sender, link.receiver) for link in network.links)
        self.node_numbers = {name: number for number, name in enumerate(self.nodes)}
        self.link_numbers = {edge: number for number, edge in enumerate(self.links)}
        self._context = b"rrnc 2 steering" + network.fingerprint + self._flow
        self.plan = lru_cache(limits.PLANS)(self._plan)

    @staticmethod
    @lru_cache(maxsize=8)
    def of(network: Network, flow: int) -> "Codec":
        return Codec(network, flow)

    def encode(self, identity: Identity, origin: str, message: Message) -> bytes:
        body = pack([_TYPES.index(type(message)), self.node_numbers[origin], *message])
        if isinstance(message, Want):
            return self._flow.ljust(_SIGNATURE.stop, b"\0") + body
        return self._flow + sign(identity, self._context + body) + body

    def decode(self, data: bytes) -> tuple[str, Message]:
        """The origin that it claims, and the message."""
        fields = unpack(data[_SIGNATURE.stop :], max_items=len(data))
        index, origin = expect(fields[:2], int, int)
        if index >= len(_TYPES) or origin >= len(self.nodes):
            raise PeerError("malformed")
        kind: Any = _TYPES[index]
        types = list(kind.__annotations__.values())
        values = expect(fields[2:], *(get_origin(one) or one for one in types))
        for value, wanted in zip(values, types, strict=True):
            if isinstance(value, list):
                expect(value, *get_args(wanted) * len(value))
        return self.nodes[origin], kind(*values)

    def verify(self, origin: str, data: bytes) -> None:
        signature, body = data[_SIGNATURE], data[_SIGNATURE.stop :]
        verify(self._network.nodes[origin], signature, self._context + body)

    def pack_flow(self, flow: Mapping[Edge, int]) -> bytes:
        return b"".join(_PAIR.pack(self.link_numbers[edge], slots) for edge, slots in flow.items())

    def pack_nonces(self, nonces: Iterable[tuple[str, bytes]]) -> bytes:
        return b"".join(_NONCE.pack(self.node_numbers[name], nonce) for name, nonce in nonces)

    def echoes(self, plan: SignedPlan, name: str, nonce: bytes) -> bool:
        return _NONCE.pack(self.node_numbers[name], nonce) in plan.nonces

    def _plan(
        self, number: int, trial: bool, packed: tuple[bytes, ...], ceiling: int, jumbo: bool
    ) -> Plan:
        """A trial has one flow, which serves for every sink."""
        sinks = len(self._network.sinks)
        if len(packed) != (1 if trial else sinks) or any(len(one) % _PAIR.size for one in packed):
            raise PeerError("malformed")
        flows = [dict(_PAIR.iter_unpack(one)) for one in packed]
        for link, slots in (item for flow in flows for item in flow.items()):
            if link >= len(self.links) or not 0 < slots <= limits.QUOTA_SLOTS:
                raise PeerError("out-of-range")
        named = [{self.links[link]: slots for link, slots in flow.items()} for flow in flows]
        named *= sinks if trial else 1
        return self._of_file.followed_by(number, named, trial, 8 * RATE_UNIT_BYTES * ceiling, jumbo)


def plan_number(epoch: bytes, serial: int) -> int:
    return (int.from_bytes(epoch[:4]) + serial) % 0xFFFFFFFF + 1


def pack_group(group: Group) -> bytes:
    return _GROUP.pack(group.route, group.size, group.phase, group.name, group.width, group.plan)


def unpack_group(data: bytes, flow: int) -> Group:
    if len(data) != _GROUP.size:
        raise PeerError("malformed")
    route, size, phase, name, width, plan = _GROUP.unpack(data)
    return Group(int(Kind.LONG), route, size, phase, name, width, 2, plan, flow)
