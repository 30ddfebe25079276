"""Finds links that silently drop long datagrams, and passes word of them on to both ends.

A link is measured when it is first idle, and whenever it loses all its long packets. The word is
hearsay: it changes only what is logged.
"""

from rrnc_net.protocol.link.links import Links, NarrowPath
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.secure.guard import Guard
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.secure.mtu_search import MtuSearch
from rrnc_net.protocol.wire import Kind, PeerError

_SEARCH_INTERVAL_SECONDS = 3.0  # on one link; a search costs some 30 datagrams
_IDLE_SECONDS = 0.25  # without traffic, so that no queue of ours drops a probe
_NOTICE_INTERVAL_SECONDS = 1.0  # in which a neighbour's word is passed on once
_VERDICT_SECONDS = 60.0  # twice the usual timeout, so that a failure can still name it


class NarrowPaths:
    def __init__(self, links: Links, guard: Guard) -> None:
        self._links, self._peers = links, guard.peers
        self._searches: dict[str, MtuSearch] = {}
        self._searched_at = dict.fromkeys(links.downstreams, -NEVER)
        self._measured: dict[str, PathId | None] = {}
        self._greeted_at: dict[str, float | None] = {}  # the handshake after which it was told
        self._passed_on_at = dict.fromkeys(self._peers, -NEVER)

    def on_pong(self, now: float, neighbour: str, size: int) -> None:
        peer = self._peers[neighbour]
        if self._greeted_at.get(neighbour) != peer.stats.handshake_at:
            self._greeted_at[neighbour] = peer.stats.handshake_at
            for narrow in self._links.narrow_paths.values():
                self._tell(now, narrow, neighbour)
        if search := self._searches.get(neighbour):
            search.on_pong(now, size)
        elif (
            neighbour in self._searched_at
            and now > peer.used_at + _IDLE_SECONDS
            and (peer.current and peer.current.path != self._measured.get(neighbour))
        ):
            self._search(now, neighbour)

    def on_notice(self, now: float, neighbour: str, link: bytes, mtu: bytes) -> None:
        network = self._links.network
        sender, _, receiver = link.decode("latin-1").partition(" ")
        if sender not in network.nodes or receiver not in network.downstreams(sender):
            raise PeerError("out-of-range")
        narrow = NarrowPath(sender, receiver, int.from_bytes(mtu[:2]), now + _VERDICT_SECONDS)
        if narrow.mtu >= network.mtu or not self._lies_beyond(narrow, neighbour):
            raise PeerError("out-of-range")
        if now >= self._passed_on_at[neighbour] + _NOTICE_INTERVAL_SECONDS:
            self._passed_on_at[neighbour] = now
            self._learn(now, narrow)

    def poll(self, now: float) -> float:
        links = self._links
        while links.losing_long_packets:
            neighbour = links.losing_long_packets.pop()
            if now >= self._searched_at.get(neighbour, NEVER) + _SEARCH_INTERVAL_SECONDS:
                self._search(now, neighbour)
        if not (self._searches or links.narrow_paths):
            return NEVER
        for neighbour, search in list(self._searches.items()):
            search.poll(now)
            if search.done:
                self._conclude(now, neighbour, self._searches.pop(neighbour).passing)
        links.narrow_paths = {k: one for k, one in links.narrow_paths.items() if now < one.expires}
        expiries = [one.expires for one in links.narrow_paths.values()]
        return min([NEVER, *expiries, *(search.deadline for search in self._searches.values())])

    def _search(self, now: float, neighbour: str) -> None:
        peer = self._peers[neighbour]
        if peer.current and neighbour not in self._searches:
            self._searched_at[neighbour], self._measured[neighbour] = now, peer.current.path
            self._searches[neighbour] = MtuSearch(peer, self._links.network.datagram_bytes)

    def _conclude(self, now: float, neighbour: str, passing: int) -> None:
        links, path = self._links, self._measured[neighbour]
        links.narrow_paths.pop((links.name, neighbour), None)
        if path and passing < links.network.datagram_bytes:
            mtu = passing + (48 if ":" in path.host else 28)  # with the headers of IP and UDP
            self._learn(now, NarrowPath(links.name, neighbour, mtu, now + _VERDICT_SECONDS))

    def _learn(self, now: float, narrow: NarrowPath) -> None:
        self._links.narrow_paths[narrow.sender, narrow.receiver] = narrow
        for neighbour in self._peers:
            self._tell(now, narrow, neighbour)

    def _tell(self, now: float, narrow: NarrowPath, neighbour: str) -> None:
        """Word travels only away from the link, so it cannot circle."""
        links, name = self._links, self._links.name
        if neighbour in links.upstreams:
            away = name in links.network.above(narrow.sender)
        else:
            away = (name, neighbour) == narrow[:2] or name in links.network.below(narrow.receiver)
        if away:
            link = f"{narrow.sender} {narrow.receiver}".encode()
            self._peers[neighbour].tell(now, Kind.NARROW_PATH, link, narrow.mtu.to_bytes(2))

    def _lies_beyond(self, narrow: NarrowPath, neighbour: str) -> bool:
        network, name = self._links.network, self._links.name
        if neighbour in self._links.downstreams:
            return neighbour in network.above(narrow.sender)
        return (neighbour, name) == narrow[:2] or neighbour in network.below(narrow.receiver)
