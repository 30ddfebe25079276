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
        first = self._plain_sent
        plain = min(len(out), b - first)
        if plain:
            out[:plain, :b] = identity(b)[first : first + plain]
            out[:plain, b:] = self.W[first : first + plain]
            self._plain_sent += plain
        if plain < len(out):
            K = _coefficients(self._entropy, len(out) - plain, b)
            out[plain:, :b] = K
            matmul(K, self.W, out[plain:, b:])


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

    def copy(self, first: int, out: Matrix) -> int:
        """Fill `out` with the packets from `first` on, unmixed. Returns how many there were."""
        count = 0
        for part in self._parts:
            if first < len(part) and count < len(out):
                rows = part[first : first + len(out) - count]
                out[count : (count := count + len(rows))] = rows
            first = max(0, first - len(part))
        return count

    def emit(self, out: Matrix) -> None:
        """Fill every row of `out` with a new packet."""
        Y = self.rows()
        matmul(_coefficients(self._entropy, len(out), len(Y)), Y, out)
