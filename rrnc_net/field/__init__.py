"""Linear algebra over GF(2^8) = GF(2)[x] / 0x11B, on the fastest kernel that this CPU runs.

A matrix is a two-dimensional uint8 array. Its rows may lie anywhere, but the bytes of one row are
adjacent. Any other type raises TypeError; a wrong shape or layout raises ValueError.

`matmul(a, b, out=None)`
    The product of a (m x k) and b (k x n). `out` may share no byte with either.

`row_reduce(m, columns=None)`
    Brings m to reduced row echelon form in place, seeking pivots in the first `columns` columns.
    Returns the pivot columns; their rows end on top, in that order.

`evaluate(rows, points)`
    The hash. Each row of points (p x 16) is an element r of GF(2^8)[y] / (y^16 + y^3 + y + 6),
    with the coefficient of y^i in byte i. For each row w of rows (m x n), the result (m x 16p)
    holds w[0] r + w[1] r^2 + ... + w[n-1] r^n at each point. The rows may come as a list
    of matrices, which saves joining them.
"""

import os

from rrnc_net.field._dispatch import Kernel, available_kernels, choose_kernel, get_kernel
from rrnc_net.field._types import Matrix

__all__ = [
    "KERNEL",
    "Kernel",
    "Matrix",
    "available_kernels",
    "evaluate",
    "get_kernel",
    "matmul",
    "row_reduce",
]

_chosen = choose_kernel(os.environ.get("RRNC_KERNEL", ""))

KERNEL: str = _chosen.name
matmul = _chosen.matmul
row_reduce = _chosen.row_reduce
evaluate = _chosen.evaluate
