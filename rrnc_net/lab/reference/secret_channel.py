"""Section III: the hash of X_0 travels on a channel that Calvin can neither read nor change."""

from dataclasses import dataclass

import numpy as np

from rrnc_net.lab.reference.algebra import (
    Field,
    Matrix,
    Undecoded,
    beside,
    independent_rows,
    leading_columns,
    other_than,
    powers,
    stacked,
)


@dataclass(frozen=True)
class Secret:
    """What one stage puts on the secret channel: the points r_j, and H_i = X_0 D_i."""

    r: Matrix
    H: Matrix


def hash_matrix(r: Matrix, packet_length: int) -> Matrix:
    """D_i, with d_kj = r_j^k for k = 1 .. n + b."""
    return powers(r, packet_length).T


class Alice:
    """The encoder (III-A) of the b x n message W."""

    def __init__(self, W: Matrix, rng: np.random.Generator) -> None:
        self._GF = type(W)
        self._rng = rng
        self._i = 0
        self.X_0 = beside(W, self._GF.Identity(len(W)))

    def send(self, c_i: int) -> tuple[Matrix, Secret]:
        """The next stage: X_i for the network, and its secret."""
        self._i += 1
        b, packet_length = self.X_0.shape
        K_i = self._GF.Random((c_i, b), seed=self._rng)
        alpha_i = b * c_i
        r = self._GF.Random(alpha_i + 1 if self._i == 1 else alpha_i, seed=self._rng)
        return K_i @ self.X_0, Secret(r, H=self.X_0 @ hash_matrix(r, packet_length))


class Bob:
    """The decoder (III-B): solves X^s Y D = H, and then X_0 = X^s Y."""

    def __init__(self, GF: Field, b: int, n: int) -> None:
        self._Y = GF.Zeros((0, n + b))
        self._D = GF.Zeros((n + b, 0))
        self._H = GF.Zeros((b, 0))
        self._YD_transposed = GrowingSystem(GF)

    def receive(self, Y_i: Matrix, secret: Secret) -> Matrix | Undecoded:
        """Take one stage, and return X_0 if the stages so far determine it."""
        Y_old, D_old = self._Y, self._D
        # A dependent row would give X^s many values that all mean the same X_0. Without such
        # rows, several solutions are several messages, which is the paper's decoding failure.
        self._Y = independent_rows(stacked(Y_old, Y_i))
        Y_new = self._Y[len(Y_old) :]
        D_i = hash_matrix(secret.r, len(D_old))
        self._D = beside(D_old, D_i)
        self._H = beside(self._H, secret.H)

        self._YD_transposed.grow(B=(Y_old @ D_i).T, C=(Y_new @ D_old).T, D=(Y_new @ D_i).T)
        X_s_transposed = self._YD_transposed.solve(self._H.T)
        if isinstance(X_s_transposed, Undecoded):
            return X_s_transposed
        X_0: Matrix = X_s_transposed.T @ self._Y
        return X_0


class GrowingSystem:
    """A matrix A that grows to [[A, C], [B, D]] at each stage, and the R that row-reduces it.

    This is the reuse of earlier work that ends III-C. The pivot columns of R A are [I; 0].
    """

    def __init__(self, GF: Field) -> None:
        self._GF = GF
        self._A = GF.Zeros((0, 0))
        self._R = GF.Zeros((0, 0))
        self._pivots: list[int] = []

    def grow(self, B: Matrix, C: Matrix, D: Matrix) -> None:
        old_rows, k = len(self._A), len(self._pivots)
        self._A = stacked(beside(self._A, C), beside(B, D))

        # i) The old R reduces the old rows.
        R = self._GF.Identity(len(self._A))
        R[:old_rows, :old_rows] = self._R
        # ii) Their pivots cancel B.
        R[old_rows:] -= B[:, self._pivots] @ R[:k]
        # iii) Only columns without a pivot are row-reduced. The paper reduces the block of D
        # alone, but R C need not be zero below the old pivots, so those rows take part too.
        open_columns = other_than(self._pivots, self._A.shape[1])
        width = len(open_columns)
        right = R @ self._A[:, open_columns]
        lower = beside(right[k:], R[k:]).row_reduce(ncols=width)
        found = leading_columns(lower[:, :width])
        R[k:] = lower[:, width:]
        # iv) The new pivots cancel the block above them.
        R[:k] -= right[:k, found] @ R[k : k + len(found)]

        self._R = R
        self._pivots += [open_columns[j] for j in found]

    def solve(self, y: Matrix) -> Matrix | Undecoded:
        """The x with A x = y, if there is exactly one."""
        k = len(self._pivots)
        reduced = self._R @ y
        if np.any(reduced[k:]):
            return Undecoded.WAIT
        if k < self._A.shape[1]:
            return Undecoded.FAILURE
        x: Matrix = reduced[np.argsort(self._pivots)]
        return x
