"""Every kernel refuses a bad argument, names the cause, and writes nothing."""

import sys

import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided


def ones(*shape, dtype=np.uint8):
    return np.ones(shape, dtype)


BAD_MATRICES = {
    "list": ([[1] * 16] * 16, TypeError, "uint8"),
    "signed": (ones(16, 16, dtype=np.int8), TypeError, "uint8"),
    "boolean": (ones(16, 16, dtype=bool), TypeError, "uint8"),
    "wide items": (ones(16, 16, dtype=np.uint16), TypeError, "uint8"),
    "dates": (ones(16, 16, dtype="M8[s]"), TypeError, "uint8"),
    "scalar": (ones(), ValueError, "two dimensions"),
    "vector": (ones(256), ValueError, "two dimensions"),
    "cube": (ones(16, 16, 1), ValueError, "two dimensions"),
    "transposed": (ones(16, 16).T, ValueError, "adjacent"),
    "every other column": (ones(16, 32)[:, ::2], ValueError, "adjacent"),
    "mirrored": (ones(16, 16)[:, ::-1], ValueError, "adjacent"),
}


@pytest.mark.parametrize("kind", BAD_MATRICES)
def test_a_bad_matrix_is_refused_in_every_position(kernel, kind):
    bad, error, cause = BAD_MATRICES[kind]
    for function, count in [(kernel.matmul, 3), (kernel.row_reduce, 1), (kernel.evaluate, 2)]:
        for position in range(count):
            good = [ones(16, 16) for _ in range(count - 1)]
            with pytest.raises(error, match=cause):
                function(*good[:position], bad, *good[position:])
            assert all((matrix == 1).all() for matrix in good)


def test_shapes_must_agree(kernel):
    with pytest.raises(ValueError, match="a has 3 columns, but b has 4 rows"):
        kernel.matmul(ones(2, 3), ones(4, 5))
    for shape in [(1, 5), (3, 5), (2, 4), (2, 6)]:
        with pytest.raises(ValueError, match="out must be 2 x 5"):
            kernel.matmul(ones(2, 3), ones(3, 5), ones(*shape))
    for width in (0, 15, 17):
        with pytest.raises(ValueError, match="points must have 16 columns"):
            kernel.evaluate(ones(2, 3), ones(1, width))
    for columns in (-1, 4, 2**80):
        with pytest.raises(ValueError, match="between 0 and 3"):
            kernel.row_reduce(ones(2, 3), columns)


def test_outputs_must_be_writable(kernel):
    frozen = np.frombuffer(bytes(16), np.uint8).reshape(4, 4)
    folded = as_strided(ones(16), (4, 4), (3, 1))
    for out, cause in [(frozen, "read-only"), (folded, "overlap each other")]:
        with pytest.raises(ValueError, match=cause):
            kernel.matmul(ones(4, 4), ones(4, 4), out)
        with pytest.raises(ValueError, match=cause):
            kernel.row_reduce(out)


def test_out_is_refused_exactly_when_it_shares_a_byte_with_an_input(kernel):
    rng = np.random.default_rng(4)
    memory = rng.integers(0, 256, (12, 9), np.uint8)

    def view():
        row, column, step = *rng.integers(6, size=2), rng.choice([1, 2, -1, -2])
        return memory[::step][row // abs(step) :, column:][:3, :3]

    refused = 0
    for _ in range(300):
        a, b, out = view(), view(), view()
        if np.shares_memory(out, a) or np.shares_memory(out, b):
            refused += 1
            with pytest.raises(ValueError, match="overlaps an input"):
                kernel.matmul(a, b, out)
        else:
            expected = kernel.matmul(a, b)
            assert np.array_equal(kernel.matmul(a, b, out), expected)
    assert 50 < refused < 250


def test_wrong_calls_raise_type_error(kernel):
    m = ones(4, 4)
    for call in [
        lambda: kernel.matmul(m),
        lambda: kernel.matmul(m, out=m),
        lambda: kernel.matmul(m, m, None, None),
        lambda: kernel.matmul(m, m, None, out=None),
        lambda: kernel.matmul(m, m, into=None),
        lambda: kernel.row_reduce(),
        lambda: kernel.row_reduce(m, 1.5),
        lambda: kernel.evaluate(m),
    ]:
        with pytest.raises(TypeError):
            call()


def test_no_call_keeps_a_reference(kernel):
    a, out, short = ones(16, 16), ones(16, 16), ones(3, 3)
    before = [sys.getrefcount(matrix) for matrix in (a, out, short)]
    kernel.matmul(a, a, out)
    kernel.row_reduce(out)
    kernel.evaluate(a, out)
    for function, *arguments in [
        (kernel.matmul, a, out, short),
        (kernel.row_reduce, short, 4),
        (kernel.evaluate, a, short),
    ]:
        with pytest.raises(ValueError):
            function(*arguments)
    del arguments
    assert [sys.getrefcount(matrix) for matrix in (a, out, short)] == before


@pytest.mark.parametrize("heights", [(), (0,), (3, 0, 2), (0, 8), (1, 64), (60, 6, 5), (63, 66, 1)])
def test_rows_in_blocks_hash_as_one_matrix(kernel, heights):
    random = np.random.default_rng(0)
    rows = random.integers(256, size=(sum(heights), 300), dtype=np.uint8)
    points = random.integers(256, size=(5, 16), dtype=np.uint8)
    blocks = [block.copy() for block in np.split(rows, np.cumsum(heights, dtype=int))[:-1]]
    assert np.array_equal(kernel.evaluate(blocks, points), kernel.evaluate(rows, points))


def test_blocks_of_unlike_widths_are_refused(kernel):
    with pytest.raises(ValueError, match="one width"):
        kernel.evaluate([ones(2, 16), ones(2, 17)], ones(1, 16))
