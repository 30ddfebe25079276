"""The handshake Noise_KKpsk2_25519_AESGCM_SHA256 (Noise Protocol Framework, revision 34).

    -> s
    <- s
    ...
    -> e, es, ss
    <- e, ee, se, psk

A message that is not authentic raises PeerError, and changes nothing.
"""

import hashlib
from copy import copy
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rrnc_net.protocol.wire import AEAD_TAG_BYTES, PeerError

PROTOCOL = b"Noise_KKpsk2_25519_AESGCM_SHA256"  # as long as a hash, so it starts the state as it is
DH_BYTES = 32
MESSAGE_BYTES = DH_BYTES + AEAD_TAG_BYTES  # without a payload
NO_PSK = bytes(32)

_HASH_BYTES = 32
_NONCE = bytes(12)  # each key of the handshake seals one payload


class Statics:
    """This node's static key, the other's public one, and their shared secret."""

    def __init__(self, own: X25519PrivateKey, other: bytes) -> None:
        self.own, self.other, self.secret = own, other, _dh(own, other)
        self.own_public = own.public_key().public_bytes_raw()


class Keys(NamedTuple):
    initiator: bytes  # for what the initiator sends
    responder: bytes


class Initiator:
    """`ephemeral` is 32 fresh random bytes. `message` goes to the responder."""

    def __init__(
        self, statics: Statics, prologue: bytes, ephemeral: bytes, payload: bytes = b""
    ) -> None:
        self._statics, self._ephemeral = statics, X25519PrivateKey.from_private_bytes(ephemeral)
        public = self._ephemeral.public_key().public_bytes_raw()
        self._state = state = _State(prologue, statics.own_public, statics.other)
        state.mix_ephemeral(public, _dh(self._ephemeral, statics.other), statics.secret)
        self.message = public + state.encrypt(payload)

    def finish(self, response: bytes, psk: bytes = NO_PSK) -> tuple[Keys, bytes]:
        """The keys, and the responder's payload."""
        state, theirs = copy(self._state), response[:DH_BYTES]
        state.mix_ephemeral(theirs, _dh(self._ephemeral, theirs), _dh(self._statics.own, theirs))
        state.mix_psk(psk)
        payload = state.decrypt(response[DH_BYTES:])
        return state.split(), payload


def respond(
    statics: Statics,
    prologue: bytes,
    initiation: bytes,
    ephemeral: bytes,
    payload: bytes = b"",
    psk: bytes = NO_PSK,
) -> tuple[Keys, bytes, bytes]:
    """The keys, the initiator's payload, and the response."""
    state, theirs = _State(prologue, statics.other, statics.own_public), initiation[:DH_BYTES]
    state.mix_ephemeral(theirs, _dh(statics.own, theirs), statics.secret)
    received = state.decrypt(initiation[DH_BYTES:])
    own = X25519PrivateKey.from_private_bytes(ephemeral)
    public = own.public_key().public_bytes_raw()
    state.mix_ephemeral(public, _dh(own, theirs), _dh(own, statics.other))
    state.mix_psk(psk)
    response = public + state.encrypt(payload)
    return state.split(), received, response


class _State:
    """The SymmetricState of section 5.2."""

    def __init__(self, prologue: bytes, initiator: bytes, responder: bytes) -> None:
        self._chain = self._hash = PROTOCOL
        self._key = b""
        for known in prologue, initiator, responder:
            self._mix_hash(known)

    def mix_ephemeral(self, public: bytes, *secrets: bytes) -> None:
        """The token e, which a psk pattern also mixes into the key, and the DH tokens after it."""
        self._mix_hash(public)
        for material in public, *secrets:
            self._chain, self._key = self._hkdf(material, 2)

    def mix_psk(self, psk: bytes) -> None:
        self._chain, hashed, self._key = self._hkdf(psk, 3)
        self._mix_hash(hashed)

    def encrypt(self, payload: bytes) -> bytes:
        sealed = AESGCM(self._key).encrypt(_NONCE, payload, self._hash)
        self._mix_hash(sealed)
        return sealed

    def decrypt(self, sealed: bytes) -> bytes:
        try:
            payload = AESGCM(self._key).decrypt(_NONCE, sealed, self._hash)
        except InvalidTag:
            raise PeerError("wrong-key") from None
        self._mix_hash(sealed)
        return payload

    def split(self) -> Keys:
        return Keys(*self._hkdf(b"", 2))

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def _hkdf(self, material: bytes, count: int) -> list[bytes]:
        output = HKDF(SHA256(), count * _HASH_BYTES, self._chain, b"").derive(material)
        return [output[at : at + _HASH_BYTES] for at in range(0, len(output), _HASH_BYTES)]


def _dh(own: X25519PrivateKey, public: bytes) -> bytes:
    try:
        return own.exchange(X25519PublicKey.from_public_bytes(public))
    except ValueError:  # too short, or a point of low order
        raise PeerError("malformed") from None
