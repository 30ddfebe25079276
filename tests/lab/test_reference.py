import numpy as np
import pytest

from rrnc_net.errors import ConfigError
from rrnc_net.lab.experiments.channel import Channel
from rrnc_net.lab.experiments.schemes import parse_field
from rrnc_net.lab.reference import key_equation, random_secret, secret_channel
from rrnc_net.lab.reference.algebra import Undecoded, beside, rank, solve, stacked, vec

B, N, C = 3, 10, 3


@pytest.fixture(scope="module")
def GF():
    return parse_field("2^25-39")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def W(GF, rng):
    return GF.Random((B, N), seed=rng)


def same(decoded, expected):
    return not isinstance(decoded, Undecoded) and np.array_equal(decoded, expected)


def agree(GF, sigma=1, m=None):
    m = m or random_secret.smallest_m(B, C, sigma)
    return random_secret.Agreement(GF, B, N, sigma, m, seed=7)


def test_the_secret_has_the_papers_size_and_hash(GF, W, rng):
    alice = secret_channel.Alice(W, rng)
    (_, first), (_, second) = alice.send(2), alice.send(4)
    assert first.H.shape == (B, B * 2 + 1)
    assert second.H.shape == (B, B * 4)
    r, row = int(first.r[5]), alice.X_0[1].tolist()
    assert first.H[1, 5] == sum(x * r**k for k, x in enumerate(row, start=1)) % GF.order


def test_dependent_rows_are_no_decoding_failure(GF, W, rng):
    alice, bob = secret_channel.Alice(W, rng), secret_channel.Bob(GF, B, N)
    X, secret = alice.send(2)
    assert bob.receive(stacked(X, X), secret) is Undecoded.WAIT
    X, secret = alice.send(3)
    assert same(bob.receive(X, secret), alice.X_0)


def test_too_few_points_are_a_decoding_failure(GF, W, rng):
    alice, bob = secret_channel.Alice(W, rng), secret_channel.Bob(GF, B, N)
    X, secret = alice.send(B)
    Y = stacked(X, GF.Random((1, N + B), seed=rng))
    weak = secret_channel.Secret(secret.r[:B], secret.H[:, :B])
    assert bob.receive(Y, weak) is Undecoded.FAILURE


def test_reusing_earlier_stages_equals_solving_afresh(GF, rng):
    outcomes = set()
    for _ in range(25):
        # Mostly zeros, so that pivots go missing and turn up in later stages.
        A = GF(rng.integers(1, 100, (9, 6)) * (rng.random((9, 6)) < 0.4))
        system = secret_channel.GrowingSystem(GF)
        for rows, columns in ((3, 2), (6, 4), (9, 6)):
            old, new = slice(rows - 3), slice(rows - 3, rows)
            left, right = slice(columns - 2), slice(columns - 2, columns)
            system.grow(B=A[new, left], C=A[old, right], D=A[new, right])
            so_far = A[:rows, :columns]
            for y in (so_far @ GF.Random((columns, 2), seed=rng), GF.Random((rows, 2), seed=rng)):
                expected, found = solve(so_far, y), system.solve(y)
                undecoded = isinstance(expected, Undecoded)
                assert found is expected if undecoded else same(found, expected)
                outcomes.add(expected if undecoded else "solved")
    assert outcomes == {"solved", *Undecoded}


def test_the_expansion_looks_past_clean_columns(GF, W, rng):
    X_0 = beside(W, GF.Identity(B))
    Y = Channel(GF, rng, clean_prefix=4).carry(stacked(X_0, X_0), 5, 2, slice(N))
    expansion = key_equation.expand(Y, B)
    assert expansion.permutation[:2] == [4, 5]
    basis = beside(Y[:, [4, 5]], expansion.T_hat)
    assert same(basis @ stacked(expansion.F_Z, expansion.F_X), Y[:, expansion.permutation[2:]])


@pytest.mark.parametrize("clean_prefix", [0, 4])
@pytest.mark.parametrize("sigma", [1, 2])
def test_the_message_and_its_suffixes_solve_the_whole_key_equation(GF, W, rng, sigma, clean_prefix):
    agreement, channel = agree(GF, sigma), Channel(GF, rng, clean_prefix)
    alice, bob = random_secret.Alice(W, agreement, rng), random_secret.Bob(agreement)
    results = []
    for i in (1, 2, 3):
        X, A = alice.send(C, C)
        assert A.shape == (C, i * (agreement.m + sigma))
        J = channel.carry(A, 3, 1, slice(i * agreement.m))
        results.append(bob.receive(channel.carry(X, 3, 2, slice(N)), J))
    assert results[0] is results[1] is Undecoded.WAIT
    assert same(results[2], alice.X_0)

    equation, w = bob.key_equation(), vec(W)
    suffixes = equation.h - equation.D @ w
    assert len(suffixes) == (1 + 2 + 3) * sigma * agreement.m
    assert equation.B_top.shape == ((N + B - 9) * 9, N * B)
    assert same(equation.B_top @ w, equation.top)
    assert same(equation.B_mid @ suffixes, equation.middle)


def test_a_counterfeit_with_its_own_suffix_makes_bob_wait(GF, W, rng):
    agreement = agree(GF)
    guessed = random_secret.Agreement(GF, B, N, 1, agreement.m, seed=8)
    packets = random_secret.Alice(W, guessed, rng).send(C, C)
    assert same(random_secret.Bob(guessed).receive(*packets)[:, :N], W)
    assert random_secret.Bob(agreement).receive(*packets) is Undecoded.WAIT


def test_too_short_a_suffix_is_a_decoding_failure(GF, W, rng):
    agreement = agree(GF, m=1)
    X, A = random_secret.Alice(W, agreement, rng).send(C, C)
    Y = stacked(X, GF.Random((1, N + B), seed=rng))
    assert rank(Y) == B + 1
    assert random_secret.Bob(agreement).receive(Y, A) is Undecoded.FAILURE


def test_a_key_equation_too_large_for_memory_is_refused(GF, W, rng):
    agreement = agree(GF, m=9000)
    packets = random_secret.Alice(W, agreement, rng).send(C, C)
    with pytest.raises(ConfigError, match="smaller b"):
        random_secret.Bob(agreement).receive(*packets)
