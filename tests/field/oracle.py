"""Seeded inputs for the three operations, each with the answer that galois gives."""

from functools import cache

import galois
import numpy as np

GF = galois.GF(2**8, irreducible_poly=0x11B)
MODULUS = galois.Poly.Degrees([16, 3, 1, 0], [1, 1, 1, 6], field=GF)
PRODUCT = np.asarray(GF.elements[:, None] * GF.elements)

# The hot shapes, and sizes on both sides of each vector, block, strip and pass.
PRODUCT_SHAPES = [
    *[(64, 64, 1344), (2, 1300, 48), (1, 64, 1408), (131, 17, 385), (41, 83, 450), (40, 16, 384)],
    *[(12, 41, 256), (13, 56, 257), (11, 15, 255), (0, 3, 5), (3, 0, 70), (3, 5, 0)],
    *[(n % 9 + 1, n % 5 + 1, n) for n in (1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129)],
]
REDUCTION_SHAPES = [(64, 128, 64), (96, 208, 112), (9, 1408, 1408), (0, 4, 4), (4, 0, 0), (3, 9, 0)]
HASH_SHAPES = [
    *[(64, 1344, 1), (3, 1150, 3), (1, 1150, 2), (67, 257, 2), (75, 33, 5), (9, 271, 1)],
    *[(8, 1, 4), (17, 15, 1), (33, 16, 1), (2, 49, 9), (0, 5, 1), (5, 0, 2), (5, 5, 0)],
]


def _random(rng, *shape):
    return rng.integers(0, 256, shape, np.uint8)


def _times(a, b):
    out = np.zeros((len(a), b.shape[1]), np.uint8)
    for column, row in zip(a.T, b, strict=True):
        out ^= PRODUCT[column[:, None], row]
    return out


@cache
def products():
    """(a, b, a times b)"""
    rng = np.random.default_rng(1)
    shapes = PRODUCT_SHAPES + [rng.integers(1, (50, 50, 500)) for _ in range(12)]
    pairs = [(_random(rng, m, k), _random(rng, k, n)) for m, k, n in shapes]
    every = np.arange(256, dtype=np.uint8)
    pairs.append((every[:, None], every[None]))
    return [(a, b, _times(a, b)) for a, b in pairs]


def _reduction(m, columns):
    reduced = np.asarray(GF(m).row_reduce(ncols=columns)) if m.size and columns else m
    pivots = [int(row.nonzero()[0][0]) for row in reduced[:, :columns] if row.any()]
    return m, columns, reduced, pivots


@cache
def reductions():
    """(m, columns, m reduced, pivots)"""
    rng = np.random.default_rng(2)
    cases = [(_random(rng, rows, width), columns) for rows, width, columns in REDUCTION_SHAPES]
    cases.append((np.hstack([_random(rng, 70, 64), np.eye(70, dtype=np.uint8)]), 64))
    for _ in range(24):
        rows, width, rank = rng.integers(1, (20, 330, 20))
        m = _times(_random(rng, rows, rank), _random(rng, rank, width))
        m[:, rng.random(width) < rng.choice([0, 0.5, 0.97])] = 0  # pivots that lie far apart
        m[rng.random(m.shape) < rng.choice([0, 0, 0.8])] = 0  # rows that must be swapped
        cases.append((m, int(rng.choice([width, rng.integers(width + 1)]))))
    return [_reduction(m, columns) for m, columns in cases]


def _element(polynomial):
    return np.asarray(polynomial.coefficients(16, "asc"))


def _hash(rows, points):
    """Multiplies out one power after another."""
    hashes = np.zeros((len(rows), len(points), 16), np.uint8)
    for index, point in enumerate(points):
        r = galois.Poly(GF(point), order="asc")
        shifted = (r * galois.Poly.Degrees([i], field=GF) % MODULUS for i in range(16))
        times_r = np.array([_element(polynomial) for polynomial in shifted])
        power = point
        for column in rows.T:
            hashes[:, index] ^= PRODUCT[column[:, None], power]
            power = np.bitwise_xor.reduce(PRODUCT[power[:, None], times_r])
    return hashes.reshape(len(rows), points.size)


def _special_points(rng):
    """0, 1, y, and an element of each subfield: their powers span fewer than 16 dimensions."""
    r = galois.Poly(GF(_random(rng, 16)))
    norms = [pow(r, (256**16 - 1) // (256**degree - 1), MODULUS) for degree in (1, 2, 4, 8)]
    return np.vstack([np.eye(3, 16, -1, np.uint8), *map(_element, norms)])


@cache
def hashes():
    """(rows, points, hashes)"""
    rng = np.random.default_rng(3)
    cases = [(_random(rng, m, n), _random(rng, p, 16)) for m, n, p in HASH_SHAPES]
    cases.append((_random(rng, 66, 100), _special_points(rng)))
    return [(rows, points, _hash(rows, points)) for rows, points in cases]
