"""The two makers of coded packets: the source's encoder and a relay's recoder."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from rrnc_net.field import Matrix, matmul, row_reduce

Entropy = Callable[[int], bytes]

# A zero would drop an input, which matters when there are only a few.
_FEW_INPUTS = 16
_NO_ZERO = bytes([1, *range(1, 256)])


def random_matrix(entropy: Entropy, rows: int, columns: int) -> Matrix:
    return np.frombuffer(entropy(rows * columns), np.uint8).reshape(rows, columns)


def _coefficients(entropy: Entropy, rows: int, columns: int) -> Matrix:
    drawn = entropy(rows * columns)
    if columns < _FEW_INPUTS:
        drawn = drawn.translate(_NO_ZERO)
    return np.frombuffer(drawn, np.uint8).reshape(rows, columns)


def independent_rows(Y: Matrix) -> list[int]:
    """The earliest rows of Y that span all of it."""
    return row_reduce(Y.T.copy())


def rows_between(blocks: list[Matrix], start: int, end: int) -> list[Matrix]:
    """Views of these rows of the matrix that the blocks would make."""
    views, at = [], 0
    for block in blocks:
        if max(start, at) < min(end, at + len(block)):
            views.append(block[max(0, start - at) : end - at])
        at += len(block)
    return views


@lru_cache(maxsize=8)
def identity(b: int) -> Matrix:
    return np.eye(b, dtype=np.uint8)


class Encoder:
    """Makes packets K X0 of X0 = [I | W]: first the rows of X0, which cost nothing, then mixes."""

    def __init__(self, W: Matrix, entropy: Entropy) -> None:
        self.W = W
        self._entropy = entropy
        self._plain_sent = 0

    def emit(self, out: Matrix) -> None:
        """Fill every row of `out` with a new packet."""
        b = len(self.W)
        plain, K = self._draw(out[:, :b])
        out[: len(plain), b:] = plain
        if len(K):
            matmul(K, self.W, out[len(plain) :, b:])

    def lend(self, C: Matrix) -> list[Matrix]:
        """As `emit`, but fill in only the coefficients, and return the payloads in blocks."""
        plain, K = self._draw(C)
        return [block for block in (plain, matmul(K, self.W)) if len(block)]

    def _draw(self, C: Matrix) -> tuple[Matrix, Matrix]:
        """Fill C. Returns the rows of W that its first rows stand for, and its other rows."""
        b, first = len(self.W), self._plain_sent
        plain = min(len(C), b - first)
        self._plain_sent += plain
        C[:plain] = identity(b)[first : first + plain]
        if plain < len(C):
            C[plain:] = _coefficients(self._entropy, len(C) - plain, b)
        return self.W[first : first + plain], C[plain:]


class Recoder:
    """Makes random combinations of the packets that it was given, whatever they hold."""

    def __init__(self, entropy: Entropy) -> None:
        self._entropy = entropy
        self._parts: list[Matrix] = []

    def add(self, rows: Matrix) -> None:
        """Keep `rows`, without copying them."""
        self._parts.append(rows)

    def rows(self) -> Matrix:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]

    def rank(self) -> int:
        Y = self.rows()
        return 1 if len(Y) == 1 else len(row_reduce(Y.copy()))

    def unmixed(self, first: int, count: int) -> list[Matrix]:
        """Views of at most `count` packets, from `first` on."""
        return rows_between(self._parts, first, first + count)

    def mix(self, count: int, out: Matrix | None = None) -> Matrix:
        Y = self.rows()
        return matmul(_coefficients(self._entropy, count, len(Y)), Y, out)

    def emit(self, out: Matrix) -> None:
        """Fill every row of `out` with a new packet."""
        self.mix(len(out), out)
