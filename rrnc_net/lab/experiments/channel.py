"""The paper's channel, Y_i = T_i X_i + Q_i Z_i."""

from dataclasses import dataclass

import numpy as np

from rrnc_net.lab.reference.algebra import Field, Matrix, rank


@dataclass(frozen=True)
class Channel:
    """A fresh random network at each use.

    Calvin's errors fill whole packets. With `clean_prefix` he spares their coefficients and that
    many of their first payload columns (half at most), which a decoder must then look past.
    """

    GF: Field
    rng: np.random.Generator
    clean_prefix: int = 0

    def carry(self, X: Matrix, M: int, z: int, payload: slice) -> Matrix:
        """The M packets that arrive. `payload` says which columns are not coefficients."""
        T = self._full_rank(M, len(X))
        Q = self._full_rank(M, z)
        columns = np.arange(X.shape[1])
        if self.clean_prefix:
            columns = columns[payload]
            columns = columns[min(self.clean_prefix, len(columns) // 2) :]
        Z = self.GF.Zeros((z, X.shape[1]))
        Z[:, columns] = self._full_rank(z, len(columns))
        Y: Matrix = T @ X + Q @ Z
        return Y

    def _full_rank(self, rows: int, columns: int) -> Matrix:
        """A singular T, Q or Z would be a smaller min cut than the one that was asked for."""
        while True:
            A: Matrix = self.GF.Random((rows, columns), seed=self.rng)
            if rank(A) == min(rows, columns):
                return A
