"""Decode one generation from packets [C | P], any or all of which may be polluted.

Clean packets are tried first, because they need only one hash point. If they are too few, the
message is distilled from clean and dirty ones together.

`missing` and `points_wanted` go back to the source, so an attacker can infer them. They rest only
on counts of packets and on ranks that the hash vouches for, and so tell nothing of the points.
"""

from collections import Counter

import numpy as np

from rrnc_net import limits
from rrnc_net.coding.distil import distil
from rrnc_net.coding.hashing import POINT_BYTES, capacity, points_for, syndromes
from rrnc_net.coding.mixing import identity, independent_rows, rows_between
from rrnc_net.field import Matrix, matmul, row_reduce


def max_error_rank(b: int) -> int:
    return max(limits.LEAST_ERROR_RANK, limits.ERROR_RANK_GENERATIONS * b)


def max_points(b: int, n: int) -> int:
    """The most hash points that a generation can use."""
    return points_for(max_error_rank(b), n)


def decode_plainly(Y: Matrix, b: int) -> Matrix | None:
    """What a decoder that trusts every packet makes of Y; None if the rank is short."""
    reduced = Y.copy()
    return reduced[:b, b:] if len(row_reduce(reduced, b)) == b else None


def _combine(A: Matrix, P: Matrix) -> Matrix:
    """A P. Packets that came uncoded make most rows of A unit vectors, which need no product."""
    mixed = np.flatnonzero(A.sum(axis=1) != 1)
    if 2 * len(mixed) > len(A):
        return matmul(A, P)
    W: Matrix = P[A.argmax(axis=1)]
    W[mixed] = matmul(A[mixed], P)
    return W


class Decoder:
    """Collects packets and hash points, in any order, until they yield the b x n message W."""

    def __init__(self, b: int, n: int) -> None:
        self.b, self._n, self.width = b, n, b + n
        # Payloads are joined only for arithmetic. Uncoded ones are the message as they lie.
        self._C: Matrix = np.empty((0, b), np.uint8)
        self._payloads: list[Matrix] = [np.empty((0, n), np.uint8)]
        self._added: list[Matrix] = []  # packets that are not in those yet
        self._origins: list[str] = []
        self._points: Matrix = np.empty((0, POINT_BYTES), np.uint8)
        self._H: Matrix = np.empty((b, 0), np.uint8)
        self._S: Matrix = np.empty((0, 0), np.uint8)  # of the rows checked so far
        self._checked: list[str] = []  # origins, since the last tally
        self._polluted: list[str] = []
        self.error_rank = 0
        self.missing = b
        self.points_wanted = 1
        self.surplus = 0  # packets that the decoded message could have done without
        self.redundant = 0  # packets that added nothing, while some are missing
        self.points_to_weigh = 0  # that would show whether the unused dirty packets had a use

    @property
    def packets(self) -> int:
        return len(self._origins)

    @property
    def Y(self) -> Matrix:
        """A copy of all packets."""
        self._gather()
        return np.hstack((self._C, self._P))

    @property
    def _P(self) -> Matrix:
        if len(self._payloads) > 1:
            self._payloads = [np.concatenate(self._payloads)]
        return self._payloads[0]

    def add_packets(self, rows: Matrix, origin: str = "") -> None:
        """Keep `rows`, perhaps without copying them. `origin` names the neighbour they are from."""
        self._added.append(rows)
        self._origins += [origin] * len(rows)

    def add_points(self, points: Matrix, H: Matrix) -> None:
        """Take more secret points (p x 16), and the message's hash at them (b x 16p)."""
        if len(self._points):
            done = len(self._S)
            self._S = np.hstack((self._S, syndromes(self._C[:done], self._P[:done], points, H)))
            points, H = np.vstack((self._points, points)), np.hstack((self._H, H))
        self._points, self._H = points, H

    def decode(self) -> Matrix | None:
        """The message, or None with `missing` and `points_wanted` saying what to send next."""
        blocks = self.decode_blocks()
        return None if blocks is None else np.concatenate(blocks)

    def decode_blocks(self) -> list[Matrix] | None:
        """As `decode`, but the message's rows come in blocks, which may be views of the packets."""
        W = None
        self._gather()
        if len(self._points) and self.packets:
            W = self._solve(self._check())
        else:
            self.missing = max(0, self.b - self.packets)
        if W is None:
            self._prune()
        return W

    def take_tally(self) -> dict[str, tuple[int, int]]:
        """How many packets of each origin were checked since the last call, and were dirty."""
        checked, polluted = self._checked, self._polluted
        self._checked, self._polluted = [], []
        return {
            name: (checked.count(name), polluted.count(name)) for name in dict.fromkeys(checked)
        }

    def forget_packets(self) -> None:
        self._gather()
        self._keep([])

    def _gather(self) -> None:
        if self._added:
            self._C = np.concatenate([self._C, *(rows[:, : self.b] for rows in self._added)])
            self._payloads += [rows[:, self.b :] for rows in self._added]
            self._added = []

    def _check(self) -> list[int]:
        """Bring the syndromes up to date, and list the dirty rows."""
        first = len(self._S)
        if first < self.packets:
            P = rows_between(self._payloads, first, self.packets)
            S = syndromes(self._C[first:], P, self._points, self._H)
            self._S = np.vstack((self._S, S)) if first else S
            self._checked += self._origins[first:]
        if not np.count_nonzero(self._S):
            return []
        dirty: list[int] = np.flatnonzero(self._S.any(axis=1)).tolist()
        self._polluted += [self._origins[row] for row in dirty if row >= first]
        return dirty

    def _solve(self, dirty: list[int]) -> list[Matrix] | None:
        b, m, p = self.b, self.packets, len(self._points)
        C = np.delete(self._C, dirty, axis=0) if dirty else self._C
        clean_rank = len(C)
        if clean_rank >= b or not dirty:
            P = [np.delete(self._P, dirty, axis=0)] if dirty else self._payloads
            W: list[Matrix] | None = rows_between(P, 0, b)
            if C[:b].tobytes() != identity(b).tobytes():
                A, _, clean_rank = distil(C, C[:, :0], 0)
                W = None if A is None else [_combine(A, P[0] if dirty else self._P)]
            if W is not None:
                self.error_rank, self.surplus = 0, len(C) - b
                self._weigh(len(dirty))
                return W
        self.missing, self.redundant = b - clean_rank, len(C) - clean_rank
        if not dirty:
            return None

        vouched = capacity(p, self._n)
        A, z, message_rank = distil(self._C, self._S, vouched)
        self.error_rank = min(z, vouched + 1)
        if A is not None:
            self.surplus = m - b - z
            return [matmul(A, self._P)]
        if z <= vouched:
            self.missing, self.redundant = b - message_rank, m - z - message_rank
            return None

        # The error rank is beyond what these points can measure.
        wanted = points_for(min(m - b, len(dirty)), self._n)
        if clean_rank * limits.STAGE_GENERATIONS < b:  # clean packets alone would take too long
            self.missing = max(0, b + vouched + 1 - m)
            wanted = max(min(wanted, 4 * p), 2 * p)
        self.points_wanted = min(wanted, max_points(b, self._n))
        if self.points_wanted <= p and not self.missing:
            self.missing = b  # no more points are to be had, and the pool is about to go
        return None

    def _weigh(self, dirty: int) -> None:
        """The clean packets sufficed. Find out whether the dirty ones held any of the message."""
        self.points_to_weigh = 0
        if not dirty:
            return
        z = len(row_reduce(self._S.copy()))
        if z > capacity(len(self._points), self._n):
            self.points_to_weigh = points_for(min(dirty, max_error_rank(self.b)), self._n)
        elif z < dirty:
            self.error_rank, self.surplus = z, self.surplus + dirty - z

    def _prune(self) -> None:
        """Bound the pool: drop dependent rows, then the dirty rows of the worst neighbours."""
        most = self.b + max_error_rank(self.b)
        if self.packets <= most:
            return
        self._keep(independent_rows(self.Y))
        while self.packets > most:
            suspect = np.ones(self.packets, bool)
            suspect[: len(self._S)] = self._S.any(axis=1)
            rows = list(zip(self._origins, suspect.tolist(), strict=True))
            worst = Counter(origin for origin, dirty in rows if dirty).most_common(1)[0][0]
            self._keep([index for index, row in enumerate(rows) if row != (worst, True)])
            self.missing = self.missing or self.b
            self._drop_pure_junk()

    def _drop_pure_junk(self) -> None:
        """Dirty rows with independent errors hold nothing, and would overflow the pool again."""
        dirty = self._S.any(axis=1)
        count = int(dirty.sum())
        is_vouched = 0 < count <= capacity(len(self._points), self._n)
        if is_vouched and len(row_reduce(self._S.copy())) == count:
            self._keep([*np.flatnonzero(~dirty).tolist(), *range(len(self._S), self.packets)])

    def _keep(self, rows: list[int]) -> None:
        self._S = self._S[[row for row in rows if row < len(self._S)]]
        self._C, self._payloads = self._C[rows], [self._P[rows]]
        self._origins = [self._origins[row] for row in rows]
