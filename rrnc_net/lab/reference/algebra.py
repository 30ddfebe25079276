"""The linear algebra that both schemes use, and Bob's three outcomes."""

import enum
from collections.abc import Sequence
from typing import TypeAlias, cast

import galois
import numpy as np

Field: TypeAlias = type[galois.FieldArray]
Matrix: TypeAlias = galois.FieldArray


class Undecoded(enum.Enum):
    """What Bob returns in place of the message."""

    WAIT = "his equation has no solution yet"
    FAILURE = "his equation has several solutions"


def beside(*blocks: Matrix) -> Matrix:
    return np.concatenate(blocks, axis=1).view(type(blocks[0]))


def stacked(*blocks: Matrix) -> Matrix:
    return np.concatenate(blocks, axis=0).view(type(blocks[0]))


def vec(A: Matrix) -> Matrix:
    """The columns of A, one under the other, as a single column."""
    return cast(Matrix, A.T.reshape(-1, 1))


def unvec(a: Matrix, rows: int) -> Matrix:
    """The matrix of `rows` rows whose vectorisation is a."""
    return cast(Matrix, a.reshape(-1, rows).T)


def powers(points: Matrix, count: int) -> Matrix:
    """One row for each point: its powers 1 to `count`."""
    return cast(Matrix, points.reshape(-1, 1) ** np.arange(1, count + 1))


def leading_columns(echelon: Matrix) -> list[int]:
    """Where each non-zero row of a matrix in echelon form begins."""
    return [int(row.argmax()) for row in np.asarray(echelon) != 0 if row.any()]


def other_than(chosen: Sequence[int], count: int) -> list[int]:
    return sorted(set(range(count)) - set(chosen))


def rank(A: Matrix) -> int:
    return len(leading_columns(A.row_reduce()))


def independent_rows(A: Matrix) -> Matrix:
    """A without each row that the rows above it already span."""
    return cast(Matrix, A[leading_columns(A.T.row_reduce())])


def solve(A: Matrix, y: Matrix) -> Matrix | Undecoded:
    """The x with A x = y, if there is exactly one."""
    unknowns = A.shape[1]
    reduced = beside(A, y).row_reduce(ncols=unknowns)
    determined = len(leading_columns(reduced[:, :unknowns]))
    if np.any(reduced[determined:]):
        return Undecoded.WAIT
    if determined < unknowns:
        return Undecoded.FAILURE
    return cast(Matrix, reduced[:unknowns, unknowns:])
