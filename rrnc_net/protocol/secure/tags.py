"""The tag of a datagram: AES-256-CMAC, cut to 8 bytes, with the tag's own place zeroed.

Of a coded packet it covers only the header, since the code corrects the row.
"""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC

from rrnc_net.field import Matrix
from rrnc_net.network.header import HEADERS

HEADER = HEADERS[2]
SEAL = HEADER.columns["seal"]  # in every datagram
INDEX = slice(SEAL.start, SEAL.start + 4)
COUNTER = slice(INDEX.stop, INDEX.stop + 4)
TAG = slice(COUNTER.stop, SEAL.stop)

_BLANK = bytes(TAG.stop - TAG.start)
_BLOCK_BYTES = 16
_BLOCKS = HEADER.size // _BLOCK_BYTES
assert HEADER.size % _BLOCK_BYTES == 0  # or the last block would need padding


class Tagger:
    def __init__(self, key: bytes) -> None:
        aes = algorithms.AES(key)
        self._cmac = CMAC(aes)
        self._encrypt = Cipher(aes, modes.ECB()).encryptor().update
        zero = int.from_bytes(self._encrypt(bytes(_BLOCK_BYTES)))
        subkey = (zero << 1 ^ 0x87 * (zero >> 127)) % (1 << 128)  # K1 of RFC 4493, section 2.3
        self._subkey = np.frombuffer(subkey.to_bytes(_BLOCK_BYTES), np.uint64)

    def tag(self, datagram: bytes | bytearray | memoryview) -> bytes:
        end = HEADER.size if datagram[0] == HEADER.first_byte else None
        cmac = self._cmac.copy()
        cmac.update(b"".join((datagram[: TAG.start], _BLANK, datagram[TAG.stop : end])))
        return cmac.finalize()[: len(_BLANK)]

    def tags(self, packets: Matrix) -> "np.typing.NDArray[np.uint64]":
        """`tag` for many coded packets, with one call of the cipher for each block of a header."""
        headers = packets[:, : HEADER.size].copy()
        headers[:, TAG] = 0
        blocks = headers.view(np.uint64).reshape(-1, _BLOCKS, 2).transpose(1, 0, 2).copy()
        blocks[-1] ^= self._subkey
        first, *others = blocks.reshape(_BLOCKS, -1)
        chain = np.frombuffer(self._encrypt(first.tobytes()), np.uint64)
        for block in others:
            chain = np.frombuffer(self._encrypt((block ^ chain).tobytes()), np.uint64)
        return chain[::2]
