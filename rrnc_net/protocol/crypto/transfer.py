"""What the transfer key does: it encrypts each generation, and vouches for each stage."""

import struct
from hmac import compare_digest

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from rrnc_net.field import Matrix
from rrnc_net.network.model import Network
from rrnc_net.protocol.crypto.keys import GROUP_TAG_BYTES, NONCE_BYTES, derive, expand, has_tag
from rrnc_net.protocol.generations import Place, shape, span
from rrnc_net.protocol.wire import AEAD_TAG_BYTES, Group, Kind, PeerError

_NAME = struct.Struct(">4sIH")
_PLACE = struct.Struct(">QI?")


class TransferKeys:
    """`own_key` is the source's alone. In version 2 it marks each stage."""

    def __init__(self, network: Network, transfer_key: bytes, own_key: bytes = bytes(32)) -> None:
        self._own_key = own_key
        self._network = network
        key = derive(transfer_key, "generations")
        self._cipher, self._aes = AESGCM(key), algorithms.AES(key)
        self._tag_key = derive(transfer_key, "stages")
        self._transfer = derive(transfer_key, "name")[: 4 if network.version == 1 else 1]
        self._genuine: Group | None = None  # the last whose tag was checked

    def encrypt(
        self, generation: int, place: Place, *data: bytes | memoryview, compact: bool = False
    ) -> Matrix:
        """The generation's message: ciphertext, AEAD tag and zeros, one row to a packet."""
        rows, columns = shape(self._network, place.length, compact)
        flat = np.empty(rows * columns, np.uint8)
        nonce, associated, out = self._nonce(generation, place), _PLACE.pack(*place), flat.data
        end = place.length + AEAD_TAG_BYTES
        if len(data) == 1:
            self._cipher.encrypt_into(nonce, data[0], associated, out[:end])
        else:  # slower to set up, but it saves joining them
            cipher, at = Cipher(self._aes, modes.GCM(nonce)).encryptor(), 0
            cipher.authenticate_additional_data(associated)
            for piece in data:
                at += cipher.update_into(piece, out[at:])
            out[at:end] = cipher.finalize() + cipher.tag
        flat[end:] = 0
        return flat.reshape(rows, columns)

    def decrypt(self, generation: int, place: Place, *message: Matrix) -> memoryview:
        """The message comes in blocks of rows.

        Raises InvalidTag if it is wrong, which the hash should have prevented.
        """
        nonce, associated = self._nonce(generation, place), _PLACE.pack(*place)
        out = np.empty(place.length + AEAD_TAG_BYTES, np.uint8).data
        if span(self._network, place.length) == 1:
            whole = np.concatenate(message) if len(message) > 1 else message[0]
            sealed = whole.reshape(-1).data[: len(out)]
            self._cipher.decrypt_into(nonce, sealed, associated, out[: place.length])
        else:  # jumbo rows are long enough for a call each, and are full
            *rows, last = (row.data for block in message for row in block)
            cipher, at = Cipher(self._aes, modes.GCM(nonce)).decryptor(), 0
            cipher.authenticate_additional_data(associated)
            for row in *rows, last[:-AEAD_TAG_BYTES]:
                at += cipher.update_into(row, out[at:])
            cipher.finalize_with_tag(last[-AEAD_TAG_BYTES:].tobytes())
        return out[: place.length].toreadonly()

    def _nonce(self, generation: int, place: Place) -> bytes:
        """If a jumbo generation is split, its first part has the same number."""
        is_jumbo = span(self._network, place.length) > 1
        return bytes([is_jumbo]) + generation.to_bytes(NONCE_BYTES - 1)

    def name_stage(self, generation: int, stage: int, unnamed: Group) -> Group:
        """The tag keeps relays from inventing stages, or from knowing one before it is sent.

        The mark does so for sinks, which could otherwise help a relay to frame an honest one.
        """
        group = unnamed._replace(name=_NAME.pack(self._transfer, generation, stage))
        if mark_bytes := 4 - len(self._transfer):
            transfer = self._transfer + expand(self._own_key, group, mark_bytes)
            group = unnamed._replace(name=_NAME.pack(transfer, generation, stage))
        return group._replace(name=group.name + expand(self._tag_key, group, GROUP_TAG_BYTES))

    def made(self, group: Group) -> bool:
        """At the source."""
        _, generation, stage = _NAME.unpack_from(group.name)
        return compare_digest(group.name, self.name_stage(generation, stage, group).name)

    def read_stage(self, group: Group) -> tuple[int, int]:
        """The generation and stage of a group that the source made."""
        transfer, generation, stage = _NAME.unpack_from(group.name)
        if group == self._genuine:
            return generation, stage
        if group.kind != Kind.LONG or not transfer.startswith(self._transfer):
            raise PeerError("unknown-transfer")
        if not has_tag(group, expand(self._tag_key, group, GROUP_TAG_BYTES)):
            raise PeerError("invented-stage")
        self._genuine = group
        return generation, stage
