"""One neighbour: its keypairs, and the timers that keep one of them working.

A neighbour's address changes only by a handshake. So one rule mends a restart, a new address and a
lost NAT mapping alike: when a link falls quiet, ping; if no pong comes, dial.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.crypto.keys import derive
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.secure.handshake import Dialler, Message, Responder, Terms
from rrnc_net.protocol.secure.keypair import INDEX_BYTES, Key, Keypair, PathId
from rrnc_net.protocol.stats import LinkStats
from rrnc_net.protocol.wire import Kind, PeerError
from rrnc_net.protocol.wire.scattered import Batch, gathered

RENEW_SECONDS = 120.0  # as in WireGuard; the responder waits a quarter longer
RENEW_DATAGRAMS = 1 << 30  # a quarter of the counter's range

_QUIET_SECONDS = 0.4  # after traffic, until a ping; with the rest, a move is mended in about 1 s
_UNANSWERED_PINGS = 2  # one more than loss usually takes
_FIRST_RETRY_SECONDS = 0.1  # it doubles with each try
_BUSY_RETRY_SECONDS = 0.25  # its limit while the link is in use, which is also a ping's timeout
_BUSY_SECONDS = 3.0  # after the last traffic; the time in which a move should be mended
_GIVE_UP_SECONDS = 60.0  # of dialling a neighbour that can also dial us; twice the usual timeout
# Times the number of links, so that an idle node sends under one datagram a second.
_IDLE_RETRY_SECONDS, _KEEPALIVE_SECONDS, _IDLE_PING_SECONDS = 1.25, 2.5, 7.5
_MAX_KEEPALIVE_SECONDS = 25.0  # some NATs forget a mapping after 30 s; WireGuard's advice
_MAX_RTT_STEP_SECONDS = 1.0  # a pong that a stall has held up would slow every timer for long
_HELD_SECONDS = 1.0  # by then the link has counted a datagram as lost
_PING_BYTES = 32  # without its padding, if that has over 255 bytes


class Contact(NamedTuple):
    """What a node knows of a neighbour beforehand."""

    locate: Callable[[], Sequence[PathId]]  # its listed addresses, as they resolve now
    keeps_alive: bool  # the neighbour cannot be relied on to dial this node
    own_links: int
    their_links: int
    stats: LinkStats


class Outgoing(NamedTuple):
    neighbour: str
    path: PathId
    batch: Batch


@dataclass
class Shared:
    """What a guard has in common with its peers."""

    keypairs: dict[bytes, Keypair] = field(default_factory=dict)  # by index
    outbox: list[Outgoing] = field(default_factory=list)
    deadline: float = 0.0  # no peer needs a poll before this


class Peer:
    def __init__(
        self, now: float, own_name: str, terms: Terms, contact: Contact, shared: Shared
    ) -> None:
        self.name, self.stats = terms.neighbour, contact.stats
        self._contact, self._shared = contact, shared
        self._responder, self._dialler = Responder(terms), Dialler(terms)
        keys = _static_key(terms, own_name), _static_key(terms, self.name)
        self._static = Keypair(self.name, *keys, None)
        shared.keypairs[self._static.index] = self._static
        self.current: Keypair | None = None
        self._previous: deque[Keypair] = deque()  # the neighbour may still send with these
        self._next: Keypair | None = None  # answered, and not yet used by the initiator
        self._renew_at = NEVER
        self._held: deque[tuple[float, Matrix]] = deque()
        self.rtt = RttEstimator(0.0)
        self._pings: dict[bytes, float] = {}  # the latest, and when each went
        self._pings_sent = self._unanswered = 0
        self.used_at = self._heard_at = self._sent_at = self._pinged_at = -NEVER
        self._used_since_ping = False
        self._dial(now)

    @property
    def answers(self) -> bool:
        """Whether there are keys, and no sign that the neighbour has moved since."""
        return self.current is not None and self._unanswered < _UNANSWERED_PINGS

    def paths(self) -> set[PathId]:
        """Those on which the neighbour may be heard."""
        keypairs = filter(None, (self._next, *self._confirmed))
        return {one.path for one in keypairs if one.path}.union(self._dialler.paths)

    def send(self, now: float, batch: Batch) -> None:
        """Send the node's own datagrams; without keys, hold a few until there are some."""
        self.note_use(now)
        if self.current:
            self._emit(now, self.current, batch)
            if now < self._renew_at and self.current.sent < RENEW_DATAGRAMS:
                return
        else:
            self._held.append((now, gathered(batch)))
            while (
                len(self._held) > limits.HELD_BATCHES
                or sum(held.size for _, held in self._held) > limits.HELD_BYTES
            ):
                self.stats.drops["no-handshake"] += len(self._held.popleft()[1])
        self._dial(now)

    def tell(self, now: float, kind: Kind, first: bytes = b"", second: bytes = b"") -> None:
        if self.current:
            self._emit(now, self.current, self._message(kind, first, second))

    def say_goodbye(self, now: float) -> None:
        """With every key, since the two ends may differ on which is the current one."""
        for keypair in self._confirmed:
            self._emit(now, keypair, self._message(Kind.GOODBYE, b"", b""))

    def ping(self, now: float, size: int = 0) -> None:
        """With a size, the datagram is padded to it. The pong ends in those two bytes."""
        self._pings_sent += 1
        stamp = (self._pings_sent % (1 << 32)).to_bytes(4) + size.to_bytes(2)
        if not size:
            self._pings[stamp] = now
            limits.evict_oldest(self._pings, limits.REMEMBERED_PINGS)
        self.tell(now, Kind.PING, stamp, bytes(max(0, size - _PING_BYTES)))

    def note_use(self, now: float) -> None:
        if not self._used_since_ping or now > self.used_at + _BUSY_SECONDS:
            self._used_since_ping, self._shared.deadline = True, now
        self.used_at = now

    def heard(self, now: float, keypair: Keypair) -> None:
        """An authentic datagram has come, for the first time."""
        self._heard_at = now
        if keypair is self._next:
            self._next = None
            self._responder.confirmed()
            self._adopt(now, keypair, 1.25 * RENEW_SECONDS)

    def handle_handshake(self, now: float, message: Message) -> None:
        path, kind, first, second = message
        if kind == Kind.KNOCK:
            named = second[:INDEX_BYTES]
            needless = any((one.index, one.path) == (named, path) for one in self._confirmed)
            if cookie := self._responder.on_knock(now, path, first, second, needless):
                self._shake(cookie)
                if self.current and not (self._unanswered or self._dialler.active or any(named)):
                    self._check(now)  # perhaps it cannot hear us
        elif kind == Kind.COOKIE:
            self._shake(self._dialler.on_cookie(now, path, first, second))
            self._shared.deadline = now
        elif kind == Kind.INITIATION:
            response, keypair = self._responder.on_initiation(now, path, first, second)
            if keypair:
                self._register(keypair)
                self._forget(self._next)
                self._next = keypair
            self._shake(response)
        elif kind == Kind.RESPONSE:
            keypair = self._dialler.on_response(path, first, second)
            self._register(keypair)
            self._heard_at = now
            self._adopt(now, keypair, RENEW_SECONDS)
        else:
            raise PeerError("malformed")

    def handle_upkeep(self, now: float, keypair: Keypair, kind: int, stamp: bytes) -> None:
        if kind == Kind.PING:
            self.tell(now, Kind.PONG, stamp[:8])
        elif kind == Kind.PONG and stamp in self._pings:
            sample = now - self._pings.pop(stamp)
            self.rtt.update(min(sample, self.rtt.smoothed + _MAX_RTT_STEP_SECONDS))
            self.stats.round_trip = self.rtt.smoothed
            self._unanswered, self._shared.deadline = 0, now
            self._dialler.end()
        elif kind == Kind.GOODBYE and keypair is self.current:  # or it has started again since
            for one in self._confirmed:
                self._forget(one)
            self._previous.clear()
            self._dialler.end()
            self.current, self._unanswered, self._shared.deadline = None, 0, now
            self.used_at, self.stats.address = -NEVER, ""

    def poll(self, now: float) -> float:
        """Returns when to call this again."""
        if self.current is None and self._contact.keeps_alive:
            self._dial(now)
        if self.current and not self._dialler.active and now >= self._check_at:
            if self._unanswered < _UNANSWERED_PINGS:
                self._check(now)
            else:
                self._dial(now)
        if self._dialler.active:
            return self._keep_dialling(now)
        if not (self.current and self.current.path and self._contact.keeps_alive):
            return self._check_at if self.current else NEVER
        interval = keepalive_seconds(self._contact.own_links)
        if now >= self._sent_at + interval:
            self._sent_at = now
            self._shake(self._dialler.keepalive(self.current.path, self.current.their_index))
        return min(self._check_at, self._sent_at + interval)

    @property
    def _confirmed(self) -> list[Keypair]:
        return [*self._previous, self.current] if self.current else []

    @property
    def _check_at(self) -> float:
        if self._unanswered:
            return self._pinged_at + max(_BUSY_RETRY_SECONDS, 1.5 * self.rtt.smoothed)
        if self._used_since_ping:
            return self._heard_at + max(_QUIET_SECONDS, 1.5 * self.rtt.smoothed)
        if not self._contact.keeps_alive:
            return NEVER
        links = max(self._contact.own_links, self._contact.their_links)
        return self._pinged_at + _IDLE_PING_SECONDS * links  # finds a neighbour that has moved

    def _check(self, now: float) -> None:
        self._unanswered, self._pinged_at, self._used_since_ping = self._unanswered + 1, now, False
        self._shared.deadline = min(self._shared.deadline, self._check_at)
        self.ping(now)

    def _dial(self, now: float) -> None:
        if not self._dialler.active:
            self._dialler.begin(now)
            self._shared.deadline = now

    def _keep_dialling(self, now: float) -> float:
        dialler = self._dialler
        needed_at = max(self.used_at, dialler.began_at)
        if now > needed_at + _GIVE_UP_SECONDS and not self._contact.keeps_alive:
            dialler.end()
            self._unanswered, self._used_since_ping = 0, False
            return NEVER
        if now >= self._retry_at(now):
            paths = list(self._contact.locate())
            if self.current and (last := self.current.path):
                paths.insert(len(paths) if self._unanswered else 0, last)
            for message in dialler.retry(now, list(dict.fromkeys(paths))):
                self._shake(message)
        return self._retry_at(now)

    def _retry_at(self, now: float) -> float:
        busy = now < self.used_at + _BUSY_SECONDS
        longest = _BUSY_RETRY_SECONDS if busy else _IDLE_RETRY_SECONDS * self._contact.own_links
        delay = min(_FIRST_RETRY_SECONDS * 2.0 ** min(self._dialler.tries - 1, 16), longest)
        return self._dialler.tried_at + max(delay, 1.5 * self.rtt.smoothed)

    def _adopt(self, now: float, keypair: Keypair, lifetime: float) -> None:
        if self.current:
            self._previous.append(self.current)
        if len(self._previous) > limits.PREVIOUS_KEYPAIRS:
            self._forget(self._previous.popleft())
        self.current, self._renew_at, self._unanswered = keypair, now + lifetime, 0
        self.stats.address, self.stats.handshake_at = str(keypair.path), now
        self._dialler.end()
        self._check(now)  # tells a responder that the keys have arrived
        while self._held:
            held_at, batch = self._held.popleft()
            if now < held_at + _HELD_SECONDS:
                self._emit(now, keypair, batch)
                self._used_since_ping = True
            else:
                self.stats.drops["no-handshake"] += len(batch)

    def _register(self, keypair: Keypair) -> None:
        if self._shared.keypairs.setdefault(keypair.index, keypair) is not keypair:
            raise PeerError("replayed")  # its index is taken; the next handshake draws another

    def _forget(self, keypair: Keypair | None) -> None:
        if keypair:
            self._shared.keypairs.pop(keypair.index, None)

    def _shake(self, message: Message) -> None:
        batch = self._static.seal(self._message(*message[1:]))
        self._shared.outbox.append(Outgoing(self.name, message.path, batch))

    def _message(self, kind: Kind, first: bytes, second: bytes) -> Matrix:
        batch = wire.as_batch(wire.encode(2, kind, first, second))
        self.stats.sent_packets += 1
        self.stats.sent_bytes += batch.size
        self.stats.sent_control_bytes += batch.size
        return batch

    def _emit(self, now: float, keypair: Keypair, batch: Batch) -> None:
        assert keypair.path is not None
        self._sent_at = now
        self._shared.outbox.append(Outgoing(self.name, keypair.path, keypair.seal(batch)))


def keepalive_seconds(own_links: int) -> float:
    """So long, a node behind NAT can take to notice that an idle neighbour has restarted."""
    return min(_KEEPALIVE_SECONDS * own_links, _MAX_KEEPALIVE_SECONDS)


def _static_key(terms: Terms, sender: str) -> Key:
    secret, context = terms.statics.secret, (terms.prologue, sender)
    return Key(derive(secret, "index", *context)[:INDEX_BYTES], derive(secret, "tag", *context))
