"""Find, among polluted packets, the combinations in which the errors cancel."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from rrnc_net.field import Matrix, row_reduce


class Distillate(NamedTuple):
    A: Matrix | None  # the message is A P; None means wait
    error_rank: int
    message_rank: int  # rows of the message that are within reach, of b


def distil(C: Matrix, S: Matrix, max_error_rank: int) -> Distillate:
    """Solve A [S | C] = [0 | I] for packets with coefficients C and syndromes S.

    Past `max_error_rank` the hash no longer vouches for a solution, so none is given.
    """
    m, b = C.shape
    s = S.shape[1]
    system = np.zeros((m, s + b + m), np.uint8)
    system[:, :s] = S
    system[:, s : s + b] = C
    system.reshape(-1)[s + b :: s + b + m + 1] = 1  # an identity, to record the row operations
    pivots = row_reduce(system, s + b)
    z = bisect_left(pivots, s)
    message_rank = len(pivots) - z
    solved = message_rank == b and z <= max_error_rank
    return Distillate(system[z : z + b, s + b :] if solved else None, z, message_rank)
