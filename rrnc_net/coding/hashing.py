"""The hash H = W D, and how many of its points an error rank calls for.

D[k][j] = r_j^(k+1), for secret points r_j of GF(256^16). docs/paper.md derives the bound.
"""

from functools import lru_cache

from rrnc_net.field import Matrix, evaluate, matmul

POINT_BYTES = 16
SECURITY_BITS = 96


@lru_cache(maxsize=4096)
def capacity(p: int, n: int) -> int:
    """The largest error rank z that p points vouch for, in rows of n bytes; -1 if none.

    An error space of rank z + 1 has (256^(z+1) - 1) / 255 lines, and each escapes a point
    with probability at most n / 2^128.
    """
    lines_allowed = 2 ** (8 * POINT_BYTES * p) // (n**p << SECURITY_BITS)
    return int(((255 * lines_allowed + 1).bit_length() - 1) // 8 - 1)


@lru_cache(maxsize=4096)
def points_for(z: int, n: int) -> int:
    """The fewest points that vouch for error rank z in rows of n bytes."""
    p = 1
    while capacity(p, n) < z:
        p += 1
    return p


def hash_rows(W: Matrix, points: Matrix) -> Matrix:
    """H = W D: 16 columns for each point."""
    return evaluate(W, points)


def syndromes(C: Matrix, P: Matrix | list[Matrix], points: Matrix, H: Matrix) -> Matrix:
    """S = P D - C H for packets [C | P]: the hash of each one's error, so zero if it is clean."""
    S = evaluate(P, points)
    S ^= matmul(C, H)
    return S
