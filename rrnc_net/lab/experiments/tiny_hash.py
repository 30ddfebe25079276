"""The security bound where it can fail: the daemons' `distil`, with hash points from GF(256)."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from rrnc_net.coding.distil import distil
from rrnc_net.coding.mixing import random_matrix
from rrnc_net.field import Matrix, matmul

_B = 4  # the bound does not depend on b


@dataclass(frozen=True)
class HashSize:
    """p points from a field of `order` elements, for rows of n bytes."""

    p: int
    n: int
    margin_bits: int
    order: int = 256

    def bound(self, z: int) -> Fraction:
        """The chance of a false accept, at most, if error ranks up to z are accepted."""
        lines: int = (256 ** (z + 1) - 1) // 255
        return lines * Fraction(self.n, self.order) ** self.p

    @property
    def capacity(self) -> int:
        z = -1
        while self.bound(z + 1) <= Fraction(1, 2**self.margin_bits):
            z += 1
        return z


TINY_HASHES = (
    HashSize(p=1, n=4, margin_bits=5),
    HashSize(p=2, n=4, margin_bits=3),
    HashSize(p=3, n=4, margin_bits=1),
)


def attack(
    size: HashSize, error_rank: int, accepted_rank: int, trials: int, seed: int
) -> Iterator[bool]:
    """For each trial, whether the sink accepted a wrong message.

    It gets one packet too few for the errors among them, so it ought to wait.
    """
    entropy = np.random.default_rng(seed).bytes
    Z = _errors_with_many_roots(error_rank, size.n)
    m = _B + error_rank - 1
    for _ in range(trials):
        W = random_matrix(entropy, _B, size.n)
        C = random_matrix(entropy, m, _B)
        P = matmul(C, W) ^ matmul(random_matrix(entropy, m, error_rank), Z)
        D = _hash_matrix(random_matrix(entropy, 1, size.p)[0], size.n)
        S = matmul(P, D) ^ matmul(C, matmul(W, D))
        A = distil(C, S, accepted_rank).A
        yield A is not None and not np.array_equal(matmul(A, P), W)


@cache
def _products() -> Matrix:
    elements = np.arange(256, dtype=np.uint8)
    return matmul(elements.reshape(256, 1), elements.reshape(1, 256))


def _hash_matrix(r: Matrix, n: int) -> Matrix:
    D = [r]
    while len(D) < n:
        D.append(_products()[D[-1], r])
    return np.array(D)


def _errors_with_many_roots(count: int, n: int) -> Matrix:
    """Independent rows whose polynomials all vanish at 0, 1, ..., n - count."""
    error = np.zeros(n, np.uint8)
    error[0] = 1
    for root in range(1, n - count + 1):
        error = np.roll(error, 1) ^ _products()[root, error]
    return np.array([np.roll(error, shift) for shift in range(count)])
