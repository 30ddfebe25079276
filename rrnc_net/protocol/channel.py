"""How sealed control messages travel: on the side socket, or as short packets through the relays.

This is the only place where the two models differ.
"""

from collections.abc import Hashable, Mapping
from enum import Enum, auto

import numpy as np

from rrnc_net import limits
from rrnc_net.coding import short
from rrnc_net.coding.mixing import Encoder, Entropy
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.admission import Admission
from rrnc_net.protocol.generations import GROUP_TAG_BYTES, expand, has_tag
from rrnc_net.protocol.links import Links
from rrnc_net.protocol.machine import NEVER, SideDatagrams
from rrnc_net.protocol.queue import OWN_PARTS, Supply
from rrnc_net.protocol.sealing import ENVELOPE_OVERHEAD_BYTES, End, derive
from rrnc_net.protocol.wire import Group, Kind, Packets, PeerError

_SHORT_SECONDS = 2.0  # by then a newer message has said the same
_EXPANDED_BYTES = GROUP_TAG_BYTES + short.SECRET_BYTES


class Spread(Enum):
    """Over how much of the network a short packet goes."""

    ONE_PATH = auto()
    EVERY_LINK = auto()
    WIDEST = auto()  # the largest stage, for when the others have gone unanswered


class Channel:
    """One end's side of it. `keys` holds the pre-shared key of each sink that this end talks of."""

    def __init__(self, links: Links, keys: Mapping[str, bytes], end: End, entropy: Entropy) -> None:
        network = links.network
        self._links, self._entropy = links, entropy
        self.uses_side = network.model == Model.SECRET_CHANNEL
        self.message_bytes = network.row_bytes - short.OVERHEAD_BYTES - ENVELOPE_OVERHEAD_BYTES
        self._side: SideDatagrams = []
        down, up = Kind.SHORT_DOWN, Kind.SHORT_UP
        self._kind, incoming = (down, up) if end is End.SOURCE else (up, down)
        self._admission = Admission(links, incoming)
        self._routes = {sink: network.sinks.index(sink) for sink in keys}
        self._short_keys: dict[tuple[int, int], bytes] = {
            (kind, self._routes[sink]): derive(key, "short", sink, sender.value)
            for sink, key in keys.items()
            for kind, sender in ((down, End.SOURCE), (up, End.SINK))
        }

    def send(self, now: float, sink: str, origin: Hashable, sealed: bytes, spread: Spread) -> None:
        if self.uses_side:
            self._links.stats.side_bytes += len(sealed)
            self._side.append((origin, sealed))
        else:
            self._send_short(now, self._routes[sink], sealed, spread)

    def receive_short(self, now: float, neighbour: str, packets: Packets) -> bytes | None:
        """The sealed message, once these packets complete it."""
        group = packets.group
        key = self._short_keys.get((group.kind, group.route))
        if key is None or not has_tag(group, expanded := expand(key, group, _EXPANDED_BYTES)):
            raise PeerError("wrong-key")
        arrivals = self._admission.admit(now, neighbour, packets)
        if arrivals.finished or not arrivals.fresh:
            arrivals.fresh.clear()
            return None
        received = np.concatenate([rows for _, rows in arrivals.fresh])
        sealed, _ = short.decode(received, expanded[GROUP_TAG_BYTES:])
        if sealed is not None:
            arrivals.finished = True
            arrivals.fresh.clear()
        return sealed

    def poll(self, now: float) -> tuple[SideDatagrams, float]:
        if not self.uses_side:
            self._admission.sweep(now)
            return [], self._admission.deadline
        side, self._side = self._side, []
        return side, NEVER

    def _send_short(self, now: float, route: int, sealed: bytes, spread: Spread) -> None:
        links = self._links
        size = 1 if spread is Spread.ONE_PATH else links.quotas.cover(route)
        if spread is Spread.WIDEST:
            size = limits.SHORT_STAGE_PACKETS
        nonce = self._entropy(wire.NAME_BYTES - GROUP_TAG_BYTES)
        phase = int.from_bytes(nonce[:4]) % limits.QUOTA_SLOTS
        group = Group(self._kind, route, size, phase, nonce, len(sealed) + short.OVERHEAD_BYTES)
        expanded = expand(self._short_keys[self._kind, route], group, _EXPANDED_BYTES)
        group = group._replace(name=nonce + expanded[:GROUP_TAG_BYTES])
        encoder = Encoder(short.encode(sealed, expanded[GROUP_TAG_BYTES:]), self._entropy)
        supply = Supply(group, encoder, now + _SHORT_SECONDS)
        # The message has rank 1, so one packet on a link says all that more could.
        for neighbour in links.quotas_of(group, links.receivers(self._kind)):
            links.outlets[neighbour].enqueue(supply, 1, 1, OWN_PARTS)
