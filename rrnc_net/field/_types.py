"""The signatures that every kernel shares."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[np.uint8]


class Matmul(Protocol):
    def __call__(self, a: Matrix, b: Matrix, /, out: Matrix | None = None) -> Matrix: ...


class RowReduce(Protocol):
    def __call__(self, m: Matrix, /, columns: int | None = None) -> list[int]: ...


class Evaluate(Protocol):
    def __call__(self, rows: Matrix | list[Matrix], points: Matrix, /) -> Matrix: ...
