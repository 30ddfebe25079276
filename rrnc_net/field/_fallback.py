"""The kernel for an install without a compiler: NumPy table look-ups."""

import operator

import numpy as np

from rrnc_net.field._types import Matrix

_POLYNOMIAL = 0x11B
_DEGREE = 16
_Y_TO_THE_DEGREE = np.array([6, 1, 0, 1] + [0] * 12, np.uint8)  # y^16 = y^3 + y + 6


def _multiplication_table() -> Matrix:
    table = np.zeros((256, 256), np.uint8)
    elements = np.arange(256)
    doubled = elements
    for bit in range(8):
        table[elements >> bit & 1 == 1] ^= doubled.astype(np.uint8)
        doubled = (doubled << 1) ^ (doubled >> 7) * _POLYNOMIAL
    return table


_PRODUCT = _multiplication_table()
_INVERSE = (_PRODUCT == 1).argmax(axis=1)


def matmul(a: Matrix, b: Matrix, /, out: Matrix | None = None) -> Matrix:
    _check(a, "a")
    _check(b, "b")
    if a.shape[1] != b.shape[0]:
        raise ValueError(f"a has {a.shape[1]} columns, but b has {b.shape[0]} rows")
    shape = (a.shape[0], b.shape[1])
    if out is None:
        out = np.empty(shape, np.uint8)
    _check_writable(out, "out")
    if out.shape != shape:
        raise ValueError(f"out must be {shape[0]} x {shape[1]}")
    if np.shares_memory(out, a) or np.shares_memory(out, b):
        raise ValueError("out overlaps an input")
    _multiply(a, b, out)
    return out


def row_reduce(m: Matrix, /, columns: int | None = None) -> list[int]:
    _check_writable(m, "m")
    columns = m.shape[1] if columns is None else operator.index(columns)
    if not 0 <= columns <= m.shape[1]:
        raise ValueError(f"columns must be between 0 and {m.shape[1]}")
    pivots: list[int] = []
    for column in range(columns):
        rank = len(pivots)
        candidates = m[rank:, column].nonzero()[0]
        if not candidates.size:
            continue
        found = rank + candidates[0]
        pivot = _PRODUCT[_INVERSE[m[found, column]]].take(m[found])
        m[found] = m[rank]
        m ^= _outer(m[:, column], pivot)
        m[rank] = pivot
        pivots.append(column)
    return pivots


def evaluate(rows: Matrix | list[Matrix], points: Matrix, /) -> Matrix:
    if isinstance(rows, list):
        for block in rows:
            _check(block, "rows")
        if len({block.shape[1] for block in rows}) > 1:
            raise ValueError("the blocks of rows must be of one width")
        rows = np.concatenate(rows or [np.empty((0, 0), np.uint8)])
    _check(rows, "rows")
    _check(points, "points")
    if points.shape[1] != _DEGREE:
        raise ValueError(f"points must have {_DEGREE} columns")
    powers = np.empty((rows.shape[1], points.size), np.uint8)
    for index, point in enumerate(points):
        powers[:, index * _DEGREE : (index + 1) * _DEGREE] = _powers(point, rows.shape[1])
    return matmul(rows, powers)


def _powers(point: Matrix, count: int) -> Matrix:
    """r, r^2, ..., r^count as rows: each round multiplies all so far by the last of them."""
    powers = point[None]
    while len(powers) < count:
        more = matmul(powers[: count - len(powers)], _multiplier(powers[-1]))
        powers = np.concatenate([powers, more])
    return powers[:count]


def _multiplier(element: Matrix) -> Matrix:
    """The matrix that multiplies a row by this element: its row i is element * y^i."""
    rows = np.empty((_DEGREE, _DEGREE), np.uint8)
    rows[0] = element
    for i in range(1, _DEGREE):
        rows[i] = _PRODUCT[rows[i - 1, -1]].take(_Y_TO_THE_DEGREE)
        rows[i, 1:] ^= rows[i - 1, :-1]
    return rows


def _multiply(a: Matrix, b: Matrix, out: Matrix) -> None:
    if len(a) < len(b) // 8:  # few rows: loop over them, and not over the long inner dimension
        for factors, row in zip(a, out, strict=True):
            row[:] = np.bitwise_xor.reduce(_PRODUCT[factors[:, None], b], axis=0)
        return
    total = np.zeros(out.shape[::-1], np.uint8)
    for factors, row in zip(a.T, b, strict=True):
        total ^= _outer(row, factors)
    out[:] = total.T


def _outer(column: Matrix, row: Matrix) -> Matrix:
    """Every product of the two. Copying whole rows of a table beats looking up single bytes."""
    if len(column) < len(row):
        return _PRODUCT.take(column, axis=0).take(row, axis=1)
    return _PRODUCT.take(row, axis=1).take(column, axis=0)


def _check(matrix: Matrix, name: str) -> None:
    if not isinstance(matrix, np.ndarray) or matrix.dtype != np.uint8:
        raise TypeError(f"{name} must be an array of uint8")
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have two dimensions")
    if matrix.size and matrix.shape[1] > 1 and matrix.strides[1] != 1:
        raise ValueError(f"the bytes in a row of {name} must be adjacent")


def _check_writable(matrix: Matrix, name: str) -> None:
    _check(matrix, name)
    if not matrix.flags.writeable:
        raise ValueError(f"{name} is read-only")
    if matrix.size and len(matrix) > 1 and abs(matrix.strides[0]) < matrix.shape[1]:
        raise ValueError(f"the rows of {name} overlap each other")
