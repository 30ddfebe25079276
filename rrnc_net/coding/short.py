"""Short packets: one message as the row (1 | w | l), with the parity suffix l = h - w D.

The points of D, and h, are a secret that both ends expand anew for each message.
"""

import numpy as np

from rrnc_net.coding.distil import distil
from rrnc_net.coding.hashing import POINT_BYTES, capacity, hash_rows, syndromes
from rrnc_net.field import Matrix, matmul

POINTS = 3
SUFFIX_BYTES = POINTS * POINT_BYTES
SECRET_BYTES = 2 * SUFFIX_BYTES
OVERHEAD_BYTES = 1 + SUFFIX_BYTES


def _points_and_h(secret: bytes) -> tuple[Matrix, Matrix]:
    symbols = np.frombuffer(secret, np.uint8)
    return symbols[:SUFFIX_BYTES].reshape(POINTS, POINT_BYTES), symbols[None, SUFFIX_BYTES:]


def encode(message: bytes, secret: bytes) -> Matrix:
    """The 1 x n matrix (w | l). An `Encoder` of it makes the short packets."""
    points, h = _points_and_h(secret)
    suffix = h ^ hash_rows(np.frombuffer(message, np.uint8)[None], points)
    return np.frombuffer(message + suffix.tobytes(), np.uint8)[None]


def decode(J: Matrix, secret: bytes) -> tuple[bytes | None, int]:
    """The message, if the received rows J hold enough of it, and the rank of their errors."""
    points, h = _points_and_h(secret)
    C, w = J[:, :1], J[:, 1:-SUFFIX_BYTES]
    S = syndromes(C, w, points, h)
    S ^= J[:, -SUFFIX_BYTES:]
    vouched = capacity(POINTS, w.shape[1])
    A, z, _ = distil(C, S, vouched)
    return (None if A is None else matmul(A, w).tobytes()), z
