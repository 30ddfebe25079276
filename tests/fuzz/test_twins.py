"""The C that handles packets, on fuzzed input and on arguments that no caller should give."""

from collections import Counter
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.twins import twins

_mmsg = pytest.importorskip("rrnc_net.daemon._mmsg")
_seals = pytest.importorskip("rrnc_net.protocol._seals")
_slices = pytest.importorskip("rrnc_net.protocol._slices")

KEY = bytes, bytes(16), 5, 64, 0x96, 80


def rows(count, length, value=0):
    return np.full((count, length), value, np.uint8)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.binary(min_size=150, max_size=150))
def test_c_and_numpy_agree(script):
    twins(script)


def test_the_scripts_reach_every_outcome():
    seen = sum((twins(Random(seed).randbytes(150)) for seed in range(100)), Counter())
    assert seen.keys() == {"authentic", "forged", "joined", "useless"}


BAD_CALLS = {
    "a short packet": (_seals.verify, KEY, rows(2, 63)),
    "a short slice": (_seals.verify, KEY, rows(2, 79, 0x96)),
    "columns apart": (_seals.verify, KEY, rows(2, 200)[:, ::2]),
    "a seal past the header": (_seals.verify, (*KEY[:2], 49, *KEY[3:]), rows(2, 80)),
    "a short subkey": (_seals.verify, (bytes, bytes(15), *KEY[2:]), rows(2, 80)),
    "a cipher that returns too little": (_seals.verify, (lambda _: b"", *KEY[1:]), rows(2, 80)),
    "a short index": (_seals.seal, KEY, rows(2, 80), b"abc", 1),
    "read-only packets": (_seals.seal, KEY, np.frombuffer(bytes(80), "B")[None], b"abcd", 1),
    "slices without headers": (_slices.join, rows(0, 68), rows(2, 68), bytes(21), 16),
    "slices of two lengths": (_slices.join, rows(1, 80), rows(2, 90), bytes(21), 16),
    "a vector of slices": (_slices.join, rows(0, 80), rows(1, 80)[0], bytes(21), 16),
    "a short start": (_slices.join, rows(0, 80), rows(2, 80), bytes(20), 16),
    "a short row": (_slices.heads, rows(2, 26), rows(1, 64), [rows(1, 156)], 100, 54),
    "too many rows": (_slices.heads, rows(2, 26), rows(1, 64), [rows(2, 157)], 100, 54),
    "too few rows": (_slices.heads, rows(2, 26), rows(2, 64), [rows(1, 157)], 100, 54),
    "a lead past the slice": (_slices.heads, rows(2, 26), rows(1, 64), [rows(1, 157)], 100, 101),
    "a lead short of the front": (_slices.heads, rows(2, 26), rows(1, 64), [rows(1, 157)], 100, 42),
    "too many tails": (_mmsg.send_scattered, -1, rows(3, 8), [rows(2, 20)], 0, 10, 2, 1),
    "too few tails": (_mmsg.send_scattered, -1, rows(5, 8), [rows(2, 20)], 0, 10, 2, 1),
    "a tail past the row": (_mmsg.send_scattered, -1, rows(4, 8), [rows(2, 20)], 11, 10, 2, 1),
    "a tail before the row": (_mmsg.send_scattered, -1, rows(4, 8), [rows(2, 20)], -1, 10, 2, 1),
    "unlike tails": (_mmsg.send_scattered, -1, rows(2, 8), [rows(1, 9), rows(1, 8)], 0, 1, 1, 1),
}


@pytest.mark.parametrize("case", BAD_CALLS)
def test_arguments_that_do_not_fit_are_refused(case):
    function, *arguments = BAD_CALLS[case]
    with pytest.raises(ValueError):
        function(*arguments)


def test_those_calls_pass_with_arguments_that_fit():
    _seals.seal(KEY, packets := rows(2, 80), b"abcd", 1)
    assert _seals.verify(KEY, packets) == b"\1\1"
    assert _slices.join(rows(0, 80), rows(2, 80), bytes(21), 16)[:2] == ([], 0)
    assert _slices.heads(rows(2, 26), rows(1, 64), [rows(1, 157)], 100, 54).shape == (2, 80)
    with pytest.raises(OSError, match="Bad file descriptor"):
        _mmsg.send_scattered(-1, rows(4, 8), [rows(2, 20)], 0, 10, 2, 1)
