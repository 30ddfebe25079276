"""The tag of a datagram: AES-256-CMAC, cut to 8 bytes, with the tag's own place zeroed.

Of a coded packet it covers only the header, since the code corrects the row. Likewise of a slice.
"""

from typing import TypeAlias

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC
from numpy.typing import NDArray

from rrnc_net.field import Matrix
from rrnc_net.network.header import HEADERS
from rrnc_net.protocol.wire import slices

HEADER = HEADERS[2]
SEAL = HEADER.columns["seal"]  # in every datagram
INDEX = slice(SEAL.start, SEAL.start + 4)
COUNTER = slice(INDEX.stop, INDEX.stop + 4)
TAG = slice(COUNTER.stop, SEAL.stop)

Tags: TypeAlias = NDArray[np.uint64]

_BLANK = bytes(TAG.stop - TAG.start)
_BLOCK_BYTES = 16
# By a datagram's first byte. Whole blocks, or the last would need padding.
COVERED_BYTES = {HEADER.first_byte: HEADER.size, slices.FIRST_BYTE: 5 * _BLOCK_BYTES}
assert HEADER.size % _BLOCK_BYTES == 0 and COVERED_BYTES[slices.FIRST_BYTE] >= slices.HEADERS_BYTES


class Tagger:
    def __init__(self, key: bytes) -> None:
        aes = algorithms.AES(key)
        self._cmac = CMAC(aes)
        self._encrypt = Cipher(aes, modes.ECB()).encryptor().update
        zero = int.from_bytes(self._encrypt(bytes(_BLOCK_BYTES)))
        subkey = (zero << 1 ^ 0x87 * (zero >> 127)) % (1 << 128)  # K1 of RFC 4493, section 2.3
        self._subkey = np.frombuffer(subkey.to_bytes(_BLOCK_BYTES), np.uint64)

    def tag(self, datagram: bytes | bytearray | memoryview) -> bytes:
        end = COVERED_BYTES.get(datagram[0])
        cmac = self._cmac.copy()
        cmac.update(b"".join((datagram[: TAG.start], _BLANK, datagram[TAG.stop : end])))
        return cmac.finalize()[: len(_BLANK)]

    def tags(self, packets: Matrix) -> Tags:
        """`tag` for many coded packets or slices, with one call of the cipher for each block."""
        starts = packets[:, 0].tobytes()
        if starts.count(starts[0]) == len(starts):
            return self._tags(packets[:, : COVERED_BYTES[starts[0]]].copy())
        tags = np.empty(len(packets), np.uint64)
        for start, covered in COVERED_BYTES.items():
            rows = packets[:, 0] == start
            tags[rows] = self._tags(packets[rows, :covered])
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
