"""The tag of a datagram: AES-256-CMAC, cut to 8 bytes, with the tag's own place zeroed.

Of a coded packet it covers only the header, since the code corrects the row. Likewise of a slice.
"""

import contextlib
from typing import TypeAlias

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC
from numpy.typing import NDArray

from rrnc_net.field import Matrix
from rrnc_net.network.header import HEADERS
from rrnc_net.protocol.wire import slices

NATIVE = False
with contextlib.suppress(ImportError):
    from rrnc_net.protocol import _seals

    NATIVE = True

HEADER = HEADERS[2]
SEAL = HEADER.columns["seal"]  # in every datagram
INDEX = slice(SEAL.start, SEAL.start + 4)
COUNTER = slice(INDEX.stop, INDEX.stop + 4)
TAG = slice(COUNTER.stop, SEAL.stop)

Tags: TypeAlias = NDArray[np.uint64]

_BLANK = bytes(TAG.stop - TAG.start)
_BLOCK_BYTES = 16
LONGEST_COVERED_BYTES = slices.COVERED_BYTES
# By the first byte of a datagram.
COVERED_BYTES = {HEADER.first_byte: HEADER.size, slices.FIRST_BYTE: LONGEST_COVERED_BYTES}
assert not any(size % _BLOCK_BYTES for size in COVERED_BYTES.values())  # none needs padding


class Tagger:
    def __init__(self, key: bytes) -> None:
        aes = algorithms.AES(key)
        self._cmac = CMAC(aes)
        self._encrypt = Cipher(aes, modes.ECB()).encryptor().update
        zero = int.from_bytes(self._encrypt(bytes(_BLOCK_BYTES)))
        subkey = (zero << 1 ^ 0x87 * (zero >> 127)) % (1 << 128)  # K1 of RFC 4493, section 2.3
        self._subkey = np.frombuffer(subkey.to_bytes(_BLOCK_BYTES), np.uint64)
        layout = SEAL.start, HEADER.size, slices.FIRST_BYTE, LONGEST_COVERED_BYTES
        self._native_key = self._encrypt, self._subkey.tobytes(), *layout

    def tag(self, datagram: bytes | bytearray | memoryview) -> bytes:
        end = COVERED_BYTES.get(datagram[0])
        cmac = self._cmac.copy()
        cmac.update(b"".join((datagram[: TAG.start], _BLANK, datagram[TAG.stop : end])))
        return cmac.finalize()[: len(_BLANK)]

    def seal(self, packets: Matrix, index: bytes, first_counter: int) -> None:
        """Fill in the seals of coded packets or slices. Their first bytes are enough."""
        if NATIVE:
            _seals.seal(self._native_key, packets, index, first_counter)
            return
        packets[:, INDEX] = np.frombuffer(index, np.uint8)
        packets[:, COUNTER].view(">u4")[:, 0] = first_counter + np.arange(len(packets))
        packets[:, TAG].view(np.uint64)[:, 0] = self._tags_of_any(packets)

    def verify(self, packets: Matrix) -> bytes:
        """For each coded packet or slice, 1 if its tag is right, and else 0."""
        if NATIVE:
            return _seals.verify(self._native_key, packets)
        return np.equal(self._tags_of_any(packets), packets[:, TAG].view(np.uint64)[:, 0]).tobytes()

    def _tags_of_any(self, packets: Matrix) -> Tags:
        """`tag` for many coded packets or slices, with one call of the cipher for each block."""
        count = packets[:, 0].tobytes().count(slices.FIRST_BYTE)
        if count in (0, len(packets)):
            return self._tags(packets[:, : LONGEST_COVERED_BYTES if count else HEADER.size].copy())
        tags, are_slices = np.empty(len(packets), np.uint64), packets[:, 0] == slices.FIRST_BYTE
        for rows in are_slices, ~are_slices:
            tags[rows] = self._tags_of_any(packets[rows, :LONGEST_COVERED_BYTES])
        return tags

    def _tags(self, headers: Matrix) -> Tags:
        headers[:, TAG] = 0
        blocks = headers.view(np.uint64).reshape(len(headers), -1, 2).transpose(1, 0, 2).copy()
        blocks[-1] ^= self._subkey
        first, *others = blocks.reshape(len(blocks), -1)
        chain = np.frombuffer(self._encrypt(first.tobytes()), np.uint64)
        for block in others:
            chain = np.frombuffer(self._encrypt((block ^ chain).tobytes()), np.uint64)
        return chain[::2]
