"""A node's private identity, and the two key pairs that are derived from it."""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from rrnc_net.errors import ConfigError
from rrnc_net.network.keytext import PUBLIC_KEY
from rrnc_net.network.model import Node
from rrnc_net.protocol.crypto import noise
from rrnc_net.protocol.crypto.keys import derive
from rrnc_net.protocol.wire import PeerError


class Identity:
    """A node's secret. `load_identity` reads one from its file."""

    def __init__(self, seed: bytes) -> None:
        self._exchange = X25519PrivateKey.from_private_bytes(derive(seed, "identity", "X25519"))
        self._signing = Ed25519PrivateKey.from_private_bytes(derive(seed, "identity", "Ed25519"))

    @property
    def public_key(self) -> str:
        """The line for the network file."""
        return PUBLIC_KEY.spell(public_bytes(self))


def public_bytes(identity: Identity) -> bytes:
    pairs = identity._exchange, identity._signing
    return b"".join(pair.public_key().public_bytes_raw() for pair in pairs)


def sign(identity: Identity, data: bytes) -> bytes:
    return identity._signing.sign(data)


def verify(signer: Node, signature: bytes, data: bytes) -> None:
    try:
        key = Ed25519PublicKey.from_public_bytes(signer.public_key[noise.DH_BYTES :])
        key.verify(signature, data)
    except InvalidSignature:
        raise PeerError("bad-signature") from None


def statics(identity: Identity, other: Node) -> noise.Statics:
    """What this node needs for a handshake with the other."""
    try:
        return noise.Statics(identity._exchange, other.public_key[: noise.DH_BYTES])
    except PeerError:
        raise ConfigError(f"no identity can have the public key of {other.name}") from None
