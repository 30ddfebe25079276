"""How sealed control messages travel: on the side socket, or as short packets through the relays.

This is the only place where the two models differ.
"""

from collections.abc import Hashable, Mapping
from enum import Enum, auto
from itertools import groupby
from math import ceil

import numpy as np

from rrnc_net import limits
from rrnc_net.coding import short
from rrnc_net.coding.mixing import Encoder
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.keys import GROUP_TAG_BYTES, End, derive, expand, has_tag
from rrnc_net.protocol.crypto.sealing import ENVELOPE_OVERHEAD_BYTES
from rrnc_net.protocol.groups.admission import Admission
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.scheduler import PacketSource
from rrnc_net.protocol.machine import SideDatagrams
from rrnc_net.protocol.steering.agent import Agent
from rrnc_net.protocol.steering.messages import Envelope
from rrnc_net.protocol.wire import Group, Kind, Packets, PeerError

_SHORT_LIFE_SECONDS = 2.0  # by then a newer message has said the same
_NONCE_BYTES = wire.NAME_BYTES - GROUP_TAG_BYTES - 1  # a name: message count, nonce, tag


class Spread(Enum):
    """Over how much of the network a short packet goes."""

    ONE_PATH = auto()
    EVERY_LINK = auto()
    WIDEST = auto()  # the largest stage, for when the others have gone unanswered
    INTERACTIVE = auto()  # every link, with the least delay; only in a tunnel


class Channel:
    """One end's side of it. `keys` holds the lasting key for each sink that this end talks of.

    In version 2, that key serves only the `early` messages, which set up a session.
    """

    def __init__(
        self, links: FlowLinks, keys: Mapping[str, bytes], end: End, agent: Agent | None = None
    ) -> None:
        self._agent = agent
        self.plan = links.plan  # the source's newest; at a sink, that of the latest message
        network = links.network
        self._links, self._entropy = links, links.entropy
        self.uses_side = network.model == Model.SECRET_CHANNEL
        overhead = limits.BUNDLED_MESSAGES + short.SUFFIX_BYTES + ENVELOPE_OVERHEAD_BYTES
        self.message_bytes = network.row_bytes - overhead
        self._side: SideDatagrams = []
        self.answer_spread = Spread.EVERY_LINK  # as wide as the latest message came
        down, up = Kind.SHORT_DOWN, Kind.SHORT_UP
        self._kind, incoming = (down, up) if end is End.SOURCE else (up, down)
        self._admission = Admission(links, incoming)
        self._routes = {sink: network.sinks.index(sink) for sink in keys}
        self._version = network.version
        self._short_keys: dict[tuple[int, int, bool], bytes] = {}  # by kind, route and session
        for sink, key in keys.items():
            self._derive_keys(sink, key, in_session=False)

    def begin_session(self, sink: str, secret: bytes) -> None:
        if self._version > 1:
            self._derive_keys(sink, secret, in_session=True)

    def send(
        self,
        now: float,
        sink: str,
        origin: Hashable,
        sealed: bytes,
        spread: Spread,
        early: bool = False,
    ) -> None:
        if self.uses_side:
            self._links.stats.side_bytes += len(sealed)
            self._side.append((origin, sealed))
        else:
            self._send_short(now, self._routes[sink], [sealed], spread, 1.0, early)

    def send_all(
        self, now: float, sink: str, sealed: list[bytes], spread: Spread, stretch: float
    ) -> None:
        """Send the source's messages in bundles, which cost each relay little more than one.

        `stretch` is how many packets it has lately taken to get one through to this sink.
        """
        if self.uses_side:
            for message in sealed:
                self.send(now, sink, sink, message, spread)
            return
        most = min(limits.BUNDLED_MESSAGES, int(limits.SHORT_STAGE_PACKETS / 2 / stretch))
        step = 1 if spread is Spread.WIDEST else max(1, most)
        for _, run in groupby(sorted(sealed, key=len), key=len):
            alike = list(run)
            for first in range(0, len(alike), step):
                bundle = alike[first : first + step]
                self._send_short(now, self._routes[sink], bundle, spread, stretch, False)

    def receive_short(self, now: float, neighbour: str, packets: Packets) -> list[bytes]:
        """The sealed messages, once these packets complete them."""
        group = packets.group
        in_session = self._version > 1 and bool(group.name[_NONCE_BYTES] & 1)
        route = 0 if group.is_interactive else group.route
        key, count = self._short_keys.get((group.kind, route, in_session)), group.name[0]
        if key is None or not has_tag(group, expanded := _expand(key, group)):
            raise PeerError("stale-session" if in_session else "wrong-key")
        length = group.width - count - short.SUFFIX_BYTES
        if not count or length <= 0:
            raise PeerError("out-of-range")
        arrivals = self._admission.admit(now, neighbour, packets)
        if arrivals.finished:
            arrivals.fresh.clear()
        if sum(len(rows) for _, rows in arrivals.fresh) < count:
            return []
        received = np.concatenate([rows for _, rows in arrivals.fresh])
        joined, _ = short.decode(received, expanded[GROUP_TAG_BYTES:])
        if joined is None:
            return []
        widest = group.size == limits.SHORT_STAGE_PACKETS
        self.answer_spread = Spread.WIDEST if widest else Spread.EVERY_LINK
        if self._kind == Kind.SHORT_UP:
            self.plan = arrivals.plan
        arrivals.finished = True
        arrivals.fresh.clear()
        return [joined[start : start + length] for start in range(0, len(joined), length)]

    def receive_flooded(self, origin: str, flooded: Envelope) -> bool:
        """Whether it is for this end."""
        sink = origin if self._kind == Kind.SHORT_DOWN else self._links.name
        if self.uses_side or self._routes.get(sink) != flooded.sink:
            return False
        self.answer_spread = Spread.WIDEST
        return True

    def poll(self, now: float, side: SideDatagrams) -> float:
        side += self._side
        self._side.clear()
        self._admission.sweep(now)
        return self._admission.deadline

    def _derive_keys(self, sink: str, secret: bytes, in_session: bool) -> None:
        for kind, sender in (Kind.SHORT_DOWN, End.SOURCE), (Kind.SHORT_UP, End.SINK):
            key = derive(secret, "short", sink, sender.value)
            self._short_keys[kind, self._routes[sink], in_session] = key

    def _send_short(
        self,
        now: float,
        route: int,
        bundle: list[bytes],
        spread: Spread,
        stretch: float,
        early: bool,
    ) -> None:
        links, count = self._links, len(bundle)
        size, plan = count, self.plan
        if spread is Spread.WIDEST and self._agent:  # this needs only one honest path
            self._agent.flood.send(Envelope(route, b"".join(bundle)))
            spread = Spread.EVERY_LINK if plan.number else spread
        if spread is Spread.WIDEST:
            size = limits.SHORT_STAGE_PACKETS
        elif spread is not Spread.ONE_PATH:
            cover = plan.quotas.cover(route)
            size = cover if count == 1 else max(cover, ceil(count * stretch) + cover // 2)
        name = bytes([count]) + self._entropy(_NONCE_BYTES)
        in_session = self._version > 1 and not early
        if self._version > 1:  # the nonce's last bit says which key it takes
            name = name[:-1] + bytes([name[-1] & 0xFE | in_session])
        phase = int.from_bytes(name[1:5]) % limits.QUOTA_SLOTS
        width = count + len(bundle[0]) + short.SUFFIX_BYTES
        size = min(size, limits.SHORT_STAGE_PACKETS)
        group = Group(
            self._kind, route, size, phase, name, width, self._version, plan.number, links.flow
        )
        if spread is Spread.INTERACTIVE:
            group = group._replace(route=wire.ALL_SINKS)
        expanded = _expand(self._short_keys[self._kind, route, in_session], group)
        group = group._replace(name=name + expanded[:GROUP_TAG_BYTES])
        encoder = Encoder(short.encode(b"".join(bundle), expanded[GROUP_TAG_BYTES:]), self._entropy)
        source = PacketSource(group, encoder, now + _SHORT_LIFE_SECONDS)
        for neighbour, quota in plan.quotas_of(group, plan.next_hops(self._kind)).items():
            # More than the rank says nothing new, but it claims its part of each relay's quotas.
            packets = quota if spread is Spread.WIDEST else min(quota, count)
            links.senders[neighbour].send(source, packets)


def _expand(key: bytes, group: Group) -> bytes:
    """The group's tag, then the secret of its parity suffixes."""
    return expand(key, group, GROUP_TAG_BYTES + (1 + group.name[0]) * short.SUFFIX_BYTES)
