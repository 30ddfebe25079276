"""A link's handshake, which proves each end's identity and address.

    knock       ->
                <- cookie       for the address that knocked
    initiation  ->              with that cookie, which serves once
                <- response

All four are tagged with a key from the two static keys, so a stranger's cost one tag to refuse.
The cookie makes an initiation fresh without a clock, and no replay costs a Diffie-Hellman.

A keepalive is a knock that names the key in use. It is answered only if that key no longer works
from there, so a relay spends nothing on idle neighbours, and they still notice its restart.
"""

import hmac
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from blake3 import blake3

from rrnc_net import limits
from rrnc_net.coding.mixing import Entropy
from rrnc_net.protocol.crypto import noise
from rrnc_net.protocol.crypto.keys import KEY_BYTES
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.secure.keypair import INDEX_BYTES, Key, Keypair, PathId
from rrnc_net.protocol.wire import Kind, PeerError

_COOKIE_BYTES = 16
_BOOT_BYTES, _SERIAL_BYTES = 8, 4  # of a knock's stamp
_RACE_SECONDS = 2.0  # for which copies of a knock are answered, since the first may be a thief's
_TRIES_PER_KNOCK = 3  # an initiation is void if the responder has restarted since its cookie
_TRIES_PER_PATH = 9  # without a cookie from it, until the other paths get their turn again


class Message(NamedTuple):
    path: PathId
    kind: Kind
    first: bytes
    second: bytes


class Terms(NamedTuple):
    """What both roles need."""

    neighbour: str
    statics: noise.Statics
    prologue: bytes
    entropy: Entropy


@dataclass(slots=True)
class _Knocks:
    """The serials from one start of a neighbour."""

    highest: int = 0
    closed: int = 0  # up to here, none is answered again
    closes_at: float = 0.0  # when that comes to hold for all


class Responder:
    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._secret = terms.entropy(KEY_BYTES)
        self._starts: dict[bytes, _Knocks] = {}
        self._answered: tuple[bytes, Message] | None = None
        self._answered_at = -NEVER

    def on_knock(
        self, now: float, path: PathId, stamp: bytes, padding: bytes, needless: bool = False
    ) -> Message | None:
        """A `needless` one names a key that works on this path."""
        if (len(stamp), len(padding)) != (_BOOT_BYTES + _SERIAL_BYTES, _COOKIE_BYTES):
            raise PeerError("malformed")
        boot, serial = stamp[:_BOOT_BYTES], int.from_bytes(stamp[_BOOT_BYTES:])
        knocks = self._starts.setdefault(boot, _Knocks())
        limits.evict_oldest(self._starts, limits.REMEMBERED_STARTS)
        if now > knocks.closes_at:
            knocks.closed = knocks.highest
        if serial <= knocks.closed:
            raise PeerError("replayed")
        if serial > knocks.highest:
            knocks.highest, knocks.closes_at = serial, now + _RACE_SECONDS
        if needless:
            knocks.closed = serial
            return None
        return Message(path, Kind.COOKIE, stamp, self._cookie(path))

    def on_initiation(
        self, now: float, path: PathId, cookie: bytes, initiation: bytes
    ) -> tuple[Message, Keypair | None]:
        """The response, and the keypair unless this is a repetition."""
        if self._answered and self._answered[0] == initiation and self._answered[1].path == path:
            return self._answered[1], None
        if not hmac.compare_digest(cookie, self._cookie(path)):
            raise PeerError("replayed")
        if now < self._answered_at + 1 / limits.HANDSHAKES_PER_SECOND:
            raise PeerError("over-rate")
        self._answered_at = now
        neighbour, statics, prologue, entropy = self._terms
        index = entropy(INDEX_BYTES)
        keys, theirs, response = noise.respond(
            statics, prologue + cookie, initiation, entropy(noise.DH_BYTES), index
        )
        keypair = _keypair(neighbour, Key(theirs, keys.responder), Key(index, keys.initiator), path)
        self._secret = entropy(KEY_BYTES)
        for knocks in self._starts.values():
            knocks.closed = knocks.highest
        self._answered = initiation, Message(path, Kind.RESPONSE, cookie, response)
        return self._answered[1], keypair

    def confirmed(self) -> None:
        """The initiator has used the keys, so it will not ask again."""
        self._answered = None

    def _cookie(self, path: PathId) -> bytes:
        return blake3(repr(path).encode(), key=self._secret).digest(_COOKIE_BYTES)


class _Initiation(NamedTuple):
    message: Message
    noise: noise.Initiator
    key_id: bytes


class Dialler:
    """The initiator. Between `begin` and `end`, call `retry` until a response comes."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._boot = terms.entropy(_BOOT_BYTES)
        self._serial = self._answered_serial = 0
        self._initiation: _Initiation | None = None
        self.paths: Sequence[PathId] = ()  # that may answer
        self.began_at, self.tried_at = NEVER, -NEVER
        self.tries = self._tries_since_cookie = 0

    @property
    def active(self) -> bool:
        return self.began_at != NEVER

    def begin(self, now: float) -> None:
        self.began_at, self.tries, self._answered_serial = now, 0, self._serial

    def end(self) -> None:
        self.began_at, self._initiation, self.paths = NEVER, None, ()
        self._answered_serial = self._serial

    def retry(self, now: float, paths: Sequence[PathId]) -> list[Message]:
        """Each try knocks at the next of the paths, until one has answered."""
        self.paths, self.tried_at, self.tries = paths, now, self.tries + 1
        if self._initiation:
            message, self._tries_since_cookie = (
                self._initiation.message,
                self._tries_since_cookie + 1,
            )
            if message.path in paths and self._tries_since_cookie < _TRIES_PER_PATH:
                knocks = not self._tries_since_cookie % _TRIES_PER_KNOCK
                return [message, self._knock(message.path)] if knocks else [message]
            self._initiation = None
        return [self._knock(paths[(self.tries - 1) % len(paths)])] if paths else []

    def keepalive(self, path: PathId, index: bytes) -> Message:
        self.paths = (path,)
        return self._knock(path, index)

    def on_cookie(self, now: float, path: PathId, stamp: bytes, cookie: bytes) -> Message:
        serial, pending = int.from_bytes(stamp[_BOOT_BYTES:]), self._initiation
        if stamp[:_BOOT_BYTES] != self._boot or not self._answered_serial < serial <= self._serial:
            raise PeerError("replayed")
        if path not in self.paths or (pending and pending.message.path != path):
            raise PeerError("unproven-address")
        if len(cookie) != _COOKIE_BYTES:
            raise PeerError("malformed")
        if not self.active:  # it answers a keepalive
            self.begin(now)
        self._answered_serial, self._tries_since_cookie = max(serial, self._answered_serial), 0
        self.tried_at, self.tries = now, 1
        if not (pending and pending.message.first == cookie):
            _, statics, prologue, entropy = self._terms
            index = entropy(INDEX_BYTES)
            state = noise.Initiator(statics, prologue + cookie, entropy(noise.DH_BYTES), index)
            message = Message(path, Kind.INITIATION, cookie, state.message)
            pending = self._initiation = _Initiation(message, state, index)
        return pending.message

    def on_response(self, path: PathId, cookie: bytes, response: bytes) -> Keypair:
        sent = self._initiation
        if sent is None or sent.message.first != cookie:
            raise PeerError("replayed")
        if path != sent.message.path:
            raise PeerError("unproven-address")
        self._initiation = None  # so each knock buys the neighbour one Diffie-Hellman of ours
        keys, theirs = sent.noise.finish(response)
        sending, receiving = Key(theirs, keys.initiator), Key(sent.key_id, keys.responder)
        return _keypair(self._terms.neighbour, sending, receiving, path)

    def _knock(self, path: PathId, index: bytes = b"") -> Message:
        self._serial += 1
        stamp = self._boot + self._serial.to_bytes(_SERIAL_BYTES)
        return Message(path, Kind.KNOCK, stamp, index.ljust(_COOKIE_BYTES, b"\0"))


def _keypair(neighbour: str, sending: Key, receiving: Key, path: PathId) -> Keypair:
    if len(sending.key_id) != INDEX_BYTES:
        raise PeerError("malformed")
    return Keypair(neighbour, sending, receiving, path)
