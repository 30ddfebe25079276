"""How the source and one sink agree on a session's secret.

The source's token and the sink's nonce each stand for a fresh contribution. In version 1 they are
random, and the secret is the pre-shared key. In version 2 they are the two messages of a Noise
handshake, which gives forward secrecy.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from blake3 import blake3

from rrnc_net.coding.mixing import Entropy
from rrnc_net.network.model import Network
from rrnc_net.protocol.crypto import noise
from rrnc_net.protocol.crypto.identity import Identity, statics
from rrnc_net.protocol.crypto.keys import derive
from rrnc_net.protocol.crypto.sealing import TOKEN_BYTES
from rrnc_net.protocol.wire import FLOW_BYTES

_PROLOGUE = b"rrnc 2 ends"


class Attempt(NamedTuple):
    token: bytes
    secret_for: Callable[[bytes], bytes]  # given the sink's nonce; may raise PeerError


class Agreement(Protocol):
    key: bytes  # for what is sent before there is a session

    def begin(self, entropy: Entropy) -> Attempt:
        """The source's part."""

    def answer(self, token: bytes, seed: bytes) -> tuple[bytes, bytes]:
        """The sink's nonce and the secret. They follow from the seed, so none is stored."""


class _PreShared:
    def __init__(self, key: bytes) -> None:
        self.key = key

    def begin(self, entropy: Entropy) -> Attempt:
        return Attempt(entropy(TOKEN_BYTES), lambda _: self.key)

    def answer(self, token: bytes, seed: bytes) -> tuple[bytes, bytes]:
        return blake3(token, key=seed).digest(TOKEN_BYTES), self.key


class _Noise:
    def __init__(self, keys: noise.Statics, psk: bytes, flow: int) -> None:
        self._statics, self._psk = keys, psk
        self._prologue = _PROLOGUE + (label := flow.to_bytes(FLOW_BYTES) if flow else b"")
        self.key = derive(keys.secret + psk + label, "ends")

    def begin(self, entropy: Entropy) -> Attempt:
        initiator = noise.Initiator(self._statics, self._prologue, entropy(noise.DH_BYTES))
        return Attempt(
            initiator.message, lambda nonce: b"".join(initiator.finish(nonce, self._psk)[0])
        )

    def answer(self, token: bytes, seed: bytes) -> tuple[bytes, bytes]:
        ephemeral = blake3(token, key=seed).digest(noise.DH_BYTES)
        keys, _, nonce = noise.respond(
            self._statics, self._prologue, token, ephemeral, psk=self._psk
        )
        return nonce, b"".join(keys)


def agreement(
    network: Network, identity: Identity | None, other: str, key: bytes, flow: int = 0
) -> Agreement:
    """With the node `other`. Where there is an identity, `key` may be empty."""
    if identity is None:
        return _PreShared(key)
    return _Noise(statics(identity, network.nodes[other]), key or noise.NO_PSK, flow)
