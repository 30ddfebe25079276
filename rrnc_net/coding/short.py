"""Short packets: a message as the row (1 | w | l), with the parity suffix l = h - w D.

The points of D, and h, are a secret that both ends expand anew for each nonce. Several messages of
one length may share a nonce, as the rows of (I | W | L); each has an h of its own.
"""

import numpy as np

from rrnc_net.coding.distil import distil
from rrnc_net.coding.hashing import POINT_BYTES, capacity, hash_rows, syndromes
from rrnc_net.field import Matrix, matmul

POINTS = 3
SUFFIX_BYTES = POINTS * POINT_BYTES
SECRET_BYTES = 2 * SUFFIX_BYTES  # for one message; each further one takes SUFFIX_BYTES more
OVERHEAD_BYTES = 1 + SUFFIX_BYTES


def _points_and_h(secret: bytes) -> tuple[Matrix, Matrix]:
    symbols = np.frombuffer(secret, np.uint8).reshape(-1, SUFFIX_BYTES)
    return symbols[0].reshape(POINTS, POINT_BYTES), symbols[1:]


def encode(messages: bytes, secret: bytes) -> Matrix:
    """(W | L) for as many joined messages as the secret serves. An `Encoder` makes its packets."""
    points, h = _points_and_h(secret)
    W = np.frombuffer(messages, np.uint8).reshape(len(h), -1)
    return np.concatenate((W, h ^ hash_rows(W, points)), axis=1)


def decode(J: Matrix, secret: bytes) -> tuple[bytes | None, int]:
    """The joined messages, if the rows J hold enough of them, and the rank of J's errors."""
    points, h = _points_and_h(secret)
    C, W = J[:, : len(h)], J[:, len(h) : -SUFFIX_BYTES]
    S = syndromes(C, W, points, h)
    S ^= J[:, -SUFFIX_BYTES:]
    A, z, _ = distil(C, S, capacity(POINTS, W.shape[1]))
    return (None if A is None else matmul(A, W).tobytes()), z
