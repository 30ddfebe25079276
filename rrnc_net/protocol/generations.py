"""What the transfer's key does: it encrypts each generation, and vouches for each stage."""

import hmac
import struct
from typing import NamedTuple

import numpy as np
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from rrnc_net.field import Matrix
from rrnc_net.network.model import Network
from rrnc_net.protocol.sealing import NONCE_BYTES, derive
from rrnc_net.protocol.wire import Group, Kind, PeerError

AEAD_TAG_BYTES = 16
GROUP_TAG_BYTES = 4

_COLUMN_STEP = 16
_NAME = struct.Struct(">4sIH")
_GROUP = struct.Struct(">BBHHH")
_PLACE = struct.Struct(">QI?")


class Place(NamedTuple):
    """Where a generation lies in the stream."""

    offset: int
    length: int
    final: bool


def generation_bytes(network: Network) -> int:
    """How much of the stream a full generation holds."""
    packets = network.generation_size
    return packets * (network.row_bytes - packets) - AEAD_TAG_BYTES


def payload_bytes(network: Network, length: int) -> int:
    """The payload of each packet. A generation of few bytes has as many packets, but narrower."""
    steps = -(-(length + AEAD_TAG_BYTES) // (network.generation_size * _COLUMN_STEP))
    return min(steps * _COLUMN_STEP, network.row_bytes - network.generation_size)


def expand(key: bytes, group: Group, size: int) -> bytes:
    """Bytes that depend on the key and on all of the group but its tag. The tag is the first 4."""
    kind, route, stage_size, phase, name, width = group
    fields = _GROUP.pack(kind, route, stage_size, phase, width) + name[: _NAME.size]
    return blake3(fields, key=key).digest(size)


def has_tag(group: Group, expanded: bytes) -> bool:
    return hmac.compare_digest(group.name[-GROUP_TAG_BYTES:], expanded[:GROUP_TAG_BYTES])


class TransferKeys:
    def __init__(self, network: Network, transfer_key: bytes) -> None:
        self._network = network
        self._cipher = AESGCM(derive(transfer_key, "generations"))
        self._tag_key = derive(transfer_key, "stages")
        self._transfer = derive(transfer_key, "name")[:4]
        self._genuine: Group | None = None  # the last whose tag was checked

    def encrypt(self, generation: int, place: Place, data: bytes | memoryview) -> Matrix:
        """The generation's message: ciphertext, AEAD tag and zeros, one row to a packet."""
        rows, columns = self._network.generation_size, payload_bytes(self._network, place.length)
        flat = np.empty(rows * columns, np.uint8)
        used = place.length + AEAD_TAG_BYTES
        nonce = generation.to_bytes(NONCE_BYTES)
        self._cipher.encrypt_into(nonce, data, _PLACE.pack(*place), flat.data[:used])
        flat[used:] = 0
        return flat.reshape(rows, columns)

    def decrypt(self, generation: int, place: Place, message: Matrix) -> bytes:
        """Raises InvalidTag if the message is wrong, which the hash should have prevented."""
        sealed = message.reshape(-1).data[: place.length + AEAD_TAG_BYTES]
        return self._cipher.decrypt(generation.to_bytes(NONCE_BYTES), sealed, _PLACE.pack(*place))

    def name_stage(self, generation: int, stage: int, unnamed: Group) -> Group:
        """The tag keeps relays from inventing stages, or from knowing one before it is sent."""
        head, name, width = (
            unnamed[:4],
            _NAME.pack(self._transfer, generation, stage),
            unnamed.width,
        )
        tag = expand(self._tag_key, Group(*head, name, width), GROUP_TAG_BYTES)
        return Group(*head, name + tag, width)

    def read_stage(self, group: Group) -> tuple[int, int]:
        """The generation and stage of a group that the source made."""
        transfer, generation, stage = _NAME.unpack_from(group.name)
        if group == self._genuine:
            return generation, stage
        if group.kind != Kind.LONG or transfer != self._transfer:
            raise PeerError("unknown-transfer")
        if not has_tag(group, expand(self._tag_key, group, GROUP_TAG_BYTES)):
            raise PeerError("invented-stage")
        self._genuine = group
        return generation, stage
