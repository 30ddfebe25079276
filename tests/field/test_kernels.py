"""Every kernel that this CPU runs gives the oracle's bytes, wherever the rows lie."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

FILLER = 0xA5
LAYOUTS = {
    "packed": lambda m, n: ((m, n), np.s_[:, :]),
    "behind a header": lambda m, n: ((m + 2, n + 41), np.s_[1 : m + 1, 38 : 38 + n]),
    "backwards": lambda m, n: ((2 * m, n + 1), np.s_[::-2, 1:]),
}


@pytest.fixture(params=LAYOUTS)
def place(request):
    """Copies a matrix into a view of a larger array, whose other bytes must not change."""
    placed = []

    def place(matrix, writable=False):
        shape, where = LAYOUTS[request.param](*matrix.shape)
        whole = np.full(shape, FILLER, np.uint8)
        view = whole[where]
        view[:] = matrix
        view.flags.writeable = writable
        placed.append((whole, where, None if writable else matrix))
        return view

    yield place
    for whole, where, unchanged in placed:
        assert unchanged is None or np.array_equal(whole[where], unchanged)
        whole[where] = FILLER
        assert (whole == FILLER).all()


def test_matmul(kernel, place, oracle):
    for a, b, expected in oracle.products():
        out = place(~expected, writable=True)
        assert kernel.matmul(place(a), place(b), out=out) is out
        assert_array_equal(out, expected, f"{a.shape} by {b.shape}")


def test_matmul_makes_its_own_output(kernel, oracle):
    for a, b, expected in oracle.products():
        assert_array_equal(kernel.matmul(a, b), expected, strict=True)


def test_matmul_reads_repeated_rows(kernel, oracle):
    a, b, expected = oracle.products()[0]
    assert (kernel.matmul(np.broadcast_to(a[0], a.shape), b) == expected[0]).all()


def test_row_reduce(kernel, place, oracle):
    for m, columns, expected, pivots in oracle.reductions():
        view = place(m, writable=True)
        limit = None if columns == m.shape[1] else columns
        assert kernel.row_reduce(view, columns=limit) == pivots
        assert_array_equal(view, expected, f"{m.shape}, {columns} columns")


def test_evaluate(kernel, place, oracle):
    for rows, points, expected in oracle.hashes():
        hashes = kernel.evaluate(place(rows), place(points))
        assert_array_equal(hashes, expected, f"{rows.shape}, {len(points)} points", strict=True)


def test_exponents_start_at_one(kernel):
    """At exponent 0, an error in the first byte would change every hash in a known way."""
    point = np.arange(1, 17, dtype=np.uint8)[None]
    assert_array_equal(kernel.evaluate(np.eye(1, 40, dtype=np.uint8), point), point)


def test_the_hash_works_in_a_field(oracle):
    assert oracle.MODULUS.is_irreducible()
