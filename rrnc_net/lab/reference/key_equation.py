"""Section IV-B: the column-basis expansions, and the key equation that is built from them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rrnc_net.errors import ConfigError
from rrnc_net.lab.reference.algebra import (
    Matrix,
    Undecoded,
    beside,
    independent_rows,
    leading_columns,
    other_than,
    solve,
    stacked,
    vec,
)

DUMMY = -1  # in a layout: an entry of the padding 0_D, which is no unknown
MAX_BLOCK_ENTRIES = 2**26  # B grows with the fourth power of the stage; this is about 1 GB


@dataclass(frozen=True)
class Expansion:
    """Received packets as [T'' T_hat] [[I, F_Z, 0], [0, F_X, I]], with their columns permuted.

    The names are those for Y; for J, read F^E for F_Z and F^A for F_X.
    """

    T_hat: Matrix
    F_Z: Matrix
    F_X: Matrix
    permutation: list[int]  # the columns of part a (those of T''), then those of part b


def expand(received: Matrix, identity_size: int) -> Expansion | None:
    """Expand in a column basis that has the last `identity_size` columns, if there is one."""
    Y = independent_rows(received)
    width = Y.shape[1] - identity_size
    T_hat = Y[:, width:]
    # Row reduction writes each column in the basis of the leftmost independent ones. So T'' is
    # not simply the first columns, which add nothing to T_hat if Calvin leaves them clean.
    reduced = beside(T_hat, Y[:, :width]).row_reduce()
    basis = leading_columns(reduced)
    if basis[:identity_size] != list(range(identity_size)):
        return None
    part_a = [column - identity_size for column in basis[identity_size:]]
    part_b = other_than(part_a, width)
    F = reduced[:, identity_size:][:, part_b]
    return Expansion(T_hat, F[identity_size:], F[:identity_size], part_a + part_b)


def network_equations(expansion: Expansion, layout: NDArray[np.intp]) -> tuple[Matrix, Matrix]:
    """T_hat X_b = T_hat (F_X + X_a F_Z), vectorised: B_top or B'_mid, and its right-hand side.

    `layout` has the shape of [X_a X_b] before the permutation, and numbers the unknown in each
    entry. The columns come back in that order, so B_bot needs no permutation of its own.
    """
    T_hat, F_Z, F_X = expansion.T_hat, expansion.F_Z, expansion.F_X
    GF, (r, b), beta = type(T_hat), T_hat.shape, F_X.shape[1]
    if beta * r * layout.size > MAX_BLOCK_ENTRIES:
        raise ConfigError(
            f"the random-secret key equation has grown to a block of {beta * r} x {layout.size}"
            " symbols; choose a smaller b, n or min cut"
        )
    # Axes: block row, row in the block, block column, column in the block.
    blocks = GF.Zeros((beta, r, len(F_Z) + beta, b))
    for k, f_k in enumerate(F_Z):
        blocks[:, :, k, :] = np.multiply.outer(-f_k, T_hat)
    diagonal = np.arange(beta)
    blocks[diagonal, :, len(F_Z) + diagonal, :] = T_hat

    unknown_of_column = layout[:, expansion.permutation].flatten(order="F")
    columns = np.argsort(unknown_of_column)[np.count_nonzero(layout == DUMMY) :]
    return blocks.reshape(beta * r, layout.size)[:, columns], vec(T_hat @ F_X)


@dataclass(frozen=True)
class KeyEquation:
    """The three block rows of B, each with its right-hand side.

    [ B_top    0    ]           [ T_hat f^X     ]
    [   0    B'_mid ] [w; l]  = [ T_bar_hat f^A ]
    [   D      I    ]           [ h             ]    <- B_bot
    """

    B_top: Matrix
    top: Matrix
    B_mid: Matrix
    middle: Matrix
    D: Matrix
    h: Matrix

    def solve(self) -> Matrix | Undecoded:
        """The vectorised message w, if there is exactly one solution.

        The identity in B_bot already holds a pivot for all of l, so elimination starts there:
        l = h - D w goes into the middle rows, and the rest is a system in w alone.
        """
        return solve(
            stacked(self.B_top, self.B_mid @ self.D),
            stacked(self.top, self.B_mid @ self.h - self.middle),
        )
