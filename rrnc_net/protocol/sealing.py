"""Keys, and the encrypted envelope of a control message.

An envelope is [version, kind, token, nonce, ciphertext]. The token is the source's fresh nonce for
one attempt with one sink. The handshake is sealed under keys from the pre-shared key alone; the
session's keys also take in the token and the sink's nonce, so nothing recorded earlier opens.
"""

from enum import StrEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rrnc_net import limits
from rrnc_net.coding.mixing import Entropy
from rrnc_net.protocol import messages, wire
from rrnc_net.protocol.messages import Message
from rrnc_net.protocol.wire import Kind, PeerError

KEY_BYTES = 32
TOKEN_BYTES = 16
NONCE_BYTES = 12
ENVELOPE_OVERHEAD_BYTES = 3 + 2 + TOKEN_BYTES + 2 + NONCE_BYTES + 3 + 16

_REPLAY_MASK = (1 << limits.REPLAY_WINDOW_MESSAGES) - 1


class End(StrEnum):
    SOURCE = "source"
    SINK = "sink"

    @property
    def other(self) -> "End":
        return End.SINK if self is End.SOURCE else End.SOURCE


class Envelope(NamedTuple):
    kind: int
    token: bytes
    nonce: bytes
    ciphertext: bytes


def derive(key: bytes, *context: str | bytes) -> bytes:
    info = wire.pack(["rrnc", wire.VERSION, *context])
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=info).derive(key)


def parse_envelope(data: bytes) -> Envelope:
    kind, fields = wire.unpack_datagram(data)
    envelope = Envelope(kind, *wire.expect(fields, bytes, bytes, bytes))
    sizes = len(envelope.token), len(envelope.nonce)
    if kind not in (Kind.HANDSHAKE, Kind.SESSION) or sizes != (TOKEN_BYTES, NONCE_BYTES):
        raise PeerError("malformed")
    return envelope


class _Ciphers:
    """One key for each direction, so that no message can be reflected."""

    def __init__(self, key: bytes, end: End, *context: str | bytes) -> None:
        self._sending = AESGCM(derive(key, *context, end.value))
        self._receiving = AESGCM(derive(key, *context, end.other.value))

    def seal(self, kind: Kind, token: bytes, nonce: bytes, message: Message) -> bytes:
        ciphertext = self._sending.encrypt(nonce, messages.encode(message), token)
        return wire.pack([wire.VERSION, int(kind), token, nonce, ciphertext])

    def open(self, envelope: Envelope) -> Message:
        try:
            plaintext = self._receiving.decrypt(envelope.nonce, envelope.ciphertext, envelope.token)
        except InvalidTag:
            stale = envelope.kind == Kind.SESSION
            raise PeerError("stale-session" if stale else "wrong-key") from None
        return messages.decode(plaintext)


class Handshake:
    def __init__(self, key: bytes, sink: str, end: End, entropy: Entropy) -> None:
        self._ciphers = _Ciphers(key, end, "handshake", sink)
        self._entropy = entropy
        self.open = self._ciphers.open

    def seal(self, token: bytes, message: Message) -> bytes:
        return self._ciphers.seal(Kind.HANDSHAKE, token, self._entropy(NONCE_BYTES), message)


class Session:
    """Nonces count up from `sent`, and each opens once."""

    def __init__(
        self, key: bytes, sink: str, end: End, token: bytes, sink_nonce: bytes, sent: int = 0
    ) -> None:
        self.token, self.sink_nonce, self.sent = token, sink_nonce, sent
        self._ciphers = _Ciphers(key, end, "session", sink, token, sink_nonce)
        self._newest = 0
        self._seen = 0  # bit i is set if message `_newest - i` has been opened

    def seal(self, message: Message) -> bytes:
        self.sent += 1
        nonce = self.sent.to_bytes(NONCE_BYTES)
        return self._ciphers.seal(Kind.SESSION, self.token, nonce, message)

    def open(self, envelope: Envelope) -> Message:
        number = int.from_bytes(envelope.nonce)
        age = self._newest - number
        if age >= limits.REPLAY_WINDOW_MESSAGES or (age >= 0 and self._seen >> age & 1):
            raise PeerError("replayed")
        message = self._ciphers.open(envelope)
        if age >= 0:
            self._seen |= 1 << age
        else:
            shift = min(-age, limits.REPLAY_WINDOW_MESSAGES)
            self._newest, self._seen = number, (self._seen << shift | 1) & _REPLAY_MASK
        return message
