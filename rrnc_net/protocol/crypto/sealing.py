"""The encrypted envelope of a control message.

An envelope is [1, kind, token, nonce, ciphertext], in both versions of the wire. The token is the
source's, for one attempt with one sink. Hello and Challenge are sealed under the two ends' lasting
key; the session's keys take in the token and the sink's nonce, so nothing recorded earlier opens.
"""

from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from rrnc_net.coding.mixing import Entropy
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto import noise
from rrnc_net.protocol.crypto.keys import NONCE_BYTES, End, derive
from rrnc_net.protocol.crypto.replay import ReplayWindow
from rrnc_net.protocol.wire import AEAD_TAG_BYTES, Kind, PeerError, messages
from rrnc_net.protocol.wire.messages import Hello, Message, Offer

TOKEN_BYTES = 16  # a longer token goes whole only where the sink may not know it: Hello and Offer
ENVELOPE_OVERHEAD_BYTES = 3 + 2 + TOKEN_BYTES + 2 + NONCE_BYTES + 3 + AEAD_TAG_BYTES

_VERSION = 1


class Envelope(NamedTuple):
    kind: int
    token: bytes
    nonce: bytes
    ciphertext: bytes

    @property
    def attempt(self) -> bytes:
        return self.token[:TOKEN_BYTES]


def parse_envelope(data: bytes) -> Envelope:
    kind, fields = wire.unpack_datagram(data, _VERSION)
    envelope = Envelope(kind, *wire.expect(fields, bytes, bytes, bytes))
    if (
        kind not in (Kind.HANDSHAKE, Kind.SESSION)
        or len(envelope.token) not in (TOKEN_BYTES, noise.MESSAGE_BYTES)
        or len(envelope.nonce) != NONCE_BYTES
    ):
        raise PeerError("malformed")
    return envelope


class _Ciphers:
    """One key for each direction, so that no message can be reflected."""

    def __init__(self, key: bytes, end: End, *context: str | bytes) -> None:
        self._sending = AESGCM(derive(key, *context, end.value))
        self._receiving = AESGCM(derive(key, *context, end.other.value))

    def seal(self, kind: Kind, token: bytes, nonce: bytes, message: Message) -> bytes:
        token = token if isinstance(message, Hello | Offer) else token[:TOKEN_BYTES]
        ciphertext = self._sending.encrypt(nonce, messages.encode(message), token)
        return wire.encode(_VERSION, kind, token, nonce, ciphertext)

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
        self.secret, self.token, self.sink_nonce, self.sent = key, token, sink_nonce, sent
        self._ciphers = _Ciphers(key, end, "session", sink, token, sink_nonce)
        self._replay = ReplayWindow()

    def seal(self, message: Message) -> bytes:
        self.sent += 1
        nonce = self.sent.to_bytes(NONCE_BYTES)
        return self._ciphers.seal(Kind.SESSION, self.token, nonce, message)

    def open(self, envelope: Envelope) -> Message:
        number = int.from_bytes(envelope.nonce)
        if not self._replay.is_new(number):
            raise PeerError("replayed")
        message = self._ciphers.open(envelope)
        self._replay.mark(number)
        return message
