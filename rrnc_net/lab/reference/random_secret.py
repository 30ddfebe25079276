"""Section IV: Alice and Bob share only random symbols, and the hash crosses the network too."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rrnc_net.lab.reference.algebra import (
    Field,
    Matrix,
    Undecoded,
    beside,
    powers,
    stacked,
    unvec,
    vec,
)
from rrnc_net.lab.reference.key_equation import DUMMY, KeyEquation, expand, network_equations


def smallest_m(b: int, c_bar: int, sigma: int) -> int:
    """The least m with sigma m >= 2 b c_bar + 2 sigma c_bar + 1."""
    return -(-(2 * b * c_bar + 2 * sigma * c_bar + 1) // sigma)


@dataclass(frozen=True)
class Agreement:
    """What Alice and Bob fix before the message exists. `seed` stands for the random secret."""

    GF: Field
    b: int
    n: int
    sigma: int
    m: int
    seed: int

    def parity_check(self, k: int) -> tuple[Matrix, Matrix]:
        """D_k and h_k, from 2 alpha_k symbols of the secret."""
        alpha_k = k * self.sigma * self.m
        d, h_k = self.GF.Random((2, alpha_k, 1), seed=np.random.default_rng([self.seed, k]))
        return powers(d, self.n * self.b), h_k

    def padded(self, stages: list[Matrix]) -> Matrix:
        """Stack the short rows of stages 1 to i, widening each to i (m + sigma) with zeros."""
        i, m = len(stages), self.m
        rows = []
        for j, short in enumerate(stages, start=1):
            zero_D = self.GF.Zeros((len(short), (i - j) * m))
            after_identity = self.GF.Zeros((len(short), (i - j) * self.sigma))
            rows.append(beside(short[:, : j * m], zero_D, short[:, j * m :], after_identity))
        return stacked(*rows)


class Alice:
    """The encoder (IV-A) of the b x n message W."""

    def __init__(self, W: Matrix, agreement: Agreement, rng: np.random.Generator) -> None:
        self._agreement = agreement
        self._rng = rng
        self._w = vec(W)
        self._L: list[Matrix] = []  # L_1 .. L_i, each without its dummy padding
        self.X_0 = beside(W, agreement.GF.Identity(agreement.b))

    def send(self, c_i: int, c_bar_i: int) -> tuple[Matrix, Matrix]:
        """The next stage: c_i long packets X_i, and c_bar_i short packets A_i."""
        GF, sigma = self._agreement.GF, self._agreement.sigma
        i = len(self._L) + 1
        D_i, h_i = self._agreement.parity_check(i)
        l_i = h_i - D_i @ self._w
        script_L_i = unvec(l_i, sigma)
        self._L.append(beside(script_L_i, GF.Zeros((sigma, (i - 1) * sigma)), GF.Identity(sigma)))

        K_i = GF.Random((c_i, self._agreement.b), seed=self._rng)
        G_i = GF.Random((c_bar_i, i * sigma), seed=self._rng)
        return K_i @ self.X_0, G_i @ self._agreement.padded(self._L)


class Bob:
    """The decoder (IV-B)."""

    def __init__(self, agreement: Agreement) -> None:
        self._agreement = agreement
        self._Y: list[Matrix] = []
        self._J: list[Matrix] = []
        self._D: list[Matrix] = []
        self._h: list[Matrix] = []

    def receive(self, Y_i: Matrix, J_i: Matrix) -> Matrix | Undecoded:
        """Take one stage, and return X_0 if the stages so far determine it."""
        self._Y.append(Y_i)
        self._J.append(J_i)
        D_i, h_i = self._agreement.parity_check(len(self._Y))
        self._D.append(D_i)
        self._h.append(h_i)

        equation = self.key_equation()
        w = Undecoded.WAIT if equation is None else equation.solve()
        if isinstance(w, Undecoded):
            return w
        b = self._agreement.b
        return beside(unvec(w, b), self._agreement.GF.Identity(b))

    def key_equation(self) -> KeyEquation | None:
        """The key equation of the stages so far; None while either T_hat lacks full rank."""
        agreement, i = self._agreement, len(self._Y)
        long = expand(stacked(*self._Y), agreement.b)
        short = expand(agreement.padded(self._J), i * agreement.sigma)
        if long is None or short is None:
            return None
        B_top, top = network_equations(long, _numbered(agreement.b, agreement.n))
        B_mid, middle = network_equations(short, _layout_of_l(i, agreement.sigma, agreement.m))
        return KeyEquation(B_top, top, B_mid, middle, stacked(*self._D), stacked(*self._h))


def _numbered(rows: int, columns: int) -> NDArray[np.intp]:
    """Where each entry of a matrix stands in its vectorisation."""
    return np.arange(rows * columns).reshape(columns, rows).T


def _layout_of_l(i: int, sigma: int, m: int) -> NDArray[np.intp]:
    """Where each entry of [L_a L_b] stands in (l_1; ...; l_i)."""
    layout = np.full((i * sigma, i * m), DUMMY, dtype=np.intp)
    start = 0
    for j in range(1, i + 1):
        layout[(j - 1) * sigma : j * sigma, : j * m] = start + _numbered(sigma, j * m)
        start += j * sigma * m
    return layout
