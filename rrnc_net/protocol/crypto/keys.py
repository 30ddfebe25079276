"""The key schedule, and the tags that vouch for groups."""

import hmac
import struct
from enum import StrEnum

from blake3 import blake3
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rrnc_net.protocol import wire
from rrnc_net.protocol.wire import Group

KEY_BYTES = 32
NONCE_BYTES = 12  # of AES-GCM
GROUP_TAG_BYTES = 4

_SCHEDULE_VERSION = 1  # both versions of the wire share it
_GROUP = struct.Struct(">BBHHH")


class End(StrEnum):
    SOURCE = "source"
    SINK = "sink"

    @property
    def other(self) -> "End":
        return End.SINK if self is End.SOURCE else End.SOURCE


def derive(key: bytes, *context: str | bytes) -> bytes:
    info = wire.pack(["rrnc", _SCHEDULE_VERSION, *context])
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=info).derive(key)


def expand(key: bytes, group: Group, size: int) -> bytes:
    """Bytes that depend on the key and on all of the group but its tag. The tag is the first 4.

    Each flow has keys of its own.
    """
    kind, route, stage_size, phase, name, width, version, plan, _ = group
    fields = (
        _GROUP.pack(kind, route, stage_size, phase, width)
        + name[: wire.NAME_BYTES - GROUP_TAG_BYTES]
    )
    fields += plan.to_bytes(4) if version > 1 else b""
    return blake3(fields, key=key).digest(size)


def has_tag(group: Group, expanded: bytes) -> bool:
    return hmac.compare_digest(group.name[-GROUP_TAG_BYTES:], expanded[:GROUP_TAG_BYTES])
