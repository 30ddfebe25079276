"""The decoder against the paper's channel: right from b + z packets on, waiting before that."""

import random

import numpy as np
import pytest

from rrnc_net.coding import short
from rrnc_net.coding.decoder import Decoder, decode_plainly, max_error_rank, max_points
from rrnc_net.coding.hashing import capacity, hash_rows, points_for
from rrnc_net.coding.mixing import Encoder, Recoder, independent_rows, random_matrix
from rrnc_net.field import matmul, row_reduce

ERRORS = ["random", "payload", "coefficients", "counterfeit"]


def packets(W, count, entropy):
    out = np.empty((count, sum(W.shape)), np.uint8)
    Encoder(W, entropy).emit(out)
    return out


def errors(kind, z, b, n, entropy):
    if kind == "counterfeit":
        return packets(random_matrix(entropy, b, n), z, entropy)
    Z = random_matrix(entropy, z, b + n).copy()
    if kind == "payload":
        Z[:, :b] = 0
    if kind == "coefficients":
        Z[:, b:] = 0
    return Z


def give_points(decoder, W, count, entropy):
    points = random_matrix(entropy, count, 16)
    decoder.add_points(points, hash_rows(W, points))


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("seed", range(12))
def test_right_from_b_plus_z_independent_packets_and_waiting_before(kind, seed):
    rng = random.Random(f"{kind}{seed}")
    entropy = rng.randbytes
    b, n = rng.choice([(4, 40), (16, 333), (64, 1344)])
    z = rng.randint(1, min(b, 47))
    W = random_matrix(entropy, b, n)
    X = np.vstack((packets(W, b, entropy), errors(kind, z, b, n, entropy)))
    rank = len(independent_rows(X))
    assert rank > b
    Y = matmul(random_matrix(entropy, rank + 8, b + z), X)
    decoder = Decoder(b, n)
    give_points(decoder, W, points_for(z, n), entropy)

    for count in range(1, len(Y) + 1):
        decoder.add_packets(Y[count - 1 : count])
        decoded = decoder.decode()
        if len(independent_rows(Y[:count])) == rank:
            assert np.array_equal(decoded, W)
            assert decoder.error_rank == rank - b
            break
        # By luck a smaller span can hold the whole message; a wrong message is never allowed.
        assert decoded is None or (count >= b and z == 1 and np.array_equal(decoded, W))
    else:
        pytest.fail("the packets never reached full rank")
    assert decoder.take_tally()[""][1] >= count - 2
    assert not np.array_equal(decode_plainly(Y[:count], b), W)


@pytest.mark.parametrize("z", [3, 20, 100, 250])
def test_following_its_requests_ends_in_the_message(z):
    entropy = random.Random(z).randbytes
    b, n = 64, 1344
    W = random_matrix(entropy, b, n)
    X = np.vstack((packets(W, b, entropy), errors("random", z, b, n, entropy)))
    decoder, points = Decoder(b, n), 0
    for _ in range(60):
        if decoder.points_wanted > points:
            give_points(decoder, W, decoder.points_wanted - points, entropy)
            points = decoder.points_wanted
        decoder.add_packets(matmul(random_matrix(entropy, decoder.missing, b + z), X))
        if (decoded := decoder.decode()) is not None:
            break
    assert np.array_equal(decoded, W)
    assert len(decoder.Y) <= b + z + 2
    assert capacity(points, n) >= z


def test_too_few_points_make_it_wait_though_a_solution_exists():
    entropy = random.Random(1).randbytes
    W = random_matrix(entropy, 16, 100)
    X = np.vstack((packets(W, 16, entropy), errors("random", 8, 16, 100, entropy)))
    decoder = Decoder(16, 100)
    decoder.add_packets(matmul(random_matrix(entropy, 28, 24), X))
    give_points(decoder, W, 1, entropy)  # 16 columns would cancel rank 8, but not vouch for it
    assert decoder.decode() is None
    give_points(decoder, W, decoder.points_wanted - 1, entropy)
    assert np.array_equal(decoder.decode(), W)


def test_clean_packets_need_one_point_however_many_are_dirty():
    entropy = random.Random(2).randbytes
    W = random_matrix(entropy, 16, 100)
    decoder = Decoder(16, 100)
    give_points(decoder, W, 1, entropy)
    decoder.add_packets(errors("random", 60, 16, 100, entropy), "bad")
    decoder.add_packets(packets(W, 16, entropy), "good")
    assert np.array_equal(decoder.decode(), W)
    assert decoder.take_tally() == {"bad": (60, 60), "good": (16, 0)}


def test_a_flood_is_discarded_and_the_other_neighbours_dirty_packets_are_kept():
    entropy = random.Random(3).randbytes
    b, n = 8, 200
    W = random_matrix(entropy, b, n)
    X = np.vstack((packets(W, b, entropy), errors("payload", 2, b, n, entropy)))
    decoder = Decoder(b, n)
    give_points(decoder, W, max_points(b, n), entropy)
    decoder.add_packets(matmul(random_matrix(entropy, 6, b + 2), X), "mixed")
    for _ in range(10):
        decoder.add_packets(errors("random", b + max_error_rank(b), b, n, entropy), "flooder")
        assert decoder.decode() is None
        assert len(decoder.Y) == 6
    decoder.add_packets(matmul(random_matrix(entropy, 5, b + 2), X), "mixed")
    assert np.array_equal(decoder.decode(), W)


def test_junk_that_a_discard_has_spared_does_not_spoil_every_later_stage():
    entropy = random.Random(4).randbytes
    b, n = 16, 464
    z = max_error_rank(b)
    W = random_matrix(entropy, b, n)
    decoder = Decoder(b, n)
    give_points(decoder, W, max_points(b, n), entropy)

    def stage(junk):
        X = np.vstack((packets(W, b + 1, entropy), errors("random", junk, b, n, entropy)))
        Y = matmul(random_matrix(entropy, len(X) + 1, len(X)), X)
        decoder.add_packets(Y[:20], "slow")
        decoder.add_packets(Y[20:], "fast")
        return decoder.decode()

    assert stage(2 * z) is None
    assert np.array_equal(stage(z), W)


@pytest.mark.parametrize("n", [16, 1344, 8896])
@pytest.mark.parametrize("p", [1, 2, 3, 19])
def test_capacity_is_the_last_rank_within_the_bound(p, n):
    def within(z):
        return (256 ** (z + 1) - 1) * n**p * 2**96 <= 255 * 2 ** (128 * p)

    assert within(capacity(p, n))
    assert not within(capacity(p, n) + 1)


@pytest.mark.parametrize("z", [0, 1, 12, 31])
def test_a_short_packet_is_distilled_after_recoding(z):
    entropy = random.Random(z).randbytes
    message, secret = entropy(1100), entropy(short.SECRET_BYTES)
    recoder = Recoder(entropy)
    recoder.add(packets(short.encode(message, secret), 1, entropy))
    recoder.add(random_matrix(entropy, z, len(message) + short.OVERHEAD_BYTES))
    J = np.empty((z + 2, len(message) + short.OVERHEAD_BYTES), np.uint8)
    recoder.emit(J)
    assert short.decode(J, secret) == (message, z)
    assert z == 0 or short.decode(J[:z], secret)[0] is None
    assert short.decode(J, entropy(short.SECRET_BYTES))[0] is None


def test_a_short_packet_cannot_be_shifted_along_with_its_suffix():
    """With exponents from 0, the same change to w[0] and to each suffix would pass."""
    entropy = random.Random(4).randbytes
    secret = entropy(short.SECRET_BYTES)
    J = packets(short.encode(b"attack at dawn", secret), 1, entropy)
    J[0, [1, -48, -32, -16]] ^= 5
    assert short.decode(J, secret) == (None, 1)


def unseen_error(point, n):
    """A row that is not zero, but whose hash at this point is."""
    system = np.hstack((hash_rows(np.eye(n, dtype=np.uint8), point), np.eye(n, dtype=np.uint8)))
    return system[len(row_reduce(system, 16)), 16:]


@pytest.mark.parametrize("fooled", [0, 1])
@pytest.mark.parametrize("packets_first", [False, True])
def test_a_packet_is_clean_only_if_it_passes_at_every_point(fooled, packets_first):
    entropy, b, n = random.Random(0).randbytes, 4, 40
    W, points = random_matrix(entropy, b, n), random_matrix(entropy, 2, 16)
    Y, decoder = packets(W, b, entropy), Decoder(b, n)
    Y[-1, b:] ^= unseen_error(points[fooled][None], n)
    decoder.add_packets(Y[1:])
    for point in points[:, None]:
        decoder.add_points(point, hash_rows(W, point))
        assert not packets_first or decoder.decode() is None
    decoder.add_packets(Y[:1])
    assert decoder.decode() is None


def test_nothing_is_decoded_without_a_point():
    entropy, decoder = random.Random(0).randbytes, Decoder(4, 40)
    decoder.add_packets(packets(random_matrix(entropy, 4, 40), 8, entropy))
    assert decoder.decode() is None


def test_a_short_packet_is_refused_past_the_error_rank_that_its_points_vouch_for():
    entropy = random.Random(0).randbytes
    secret, vouched = entropy(short.SECRET_BYTES), capacity(short.POINTS, 60)
    row = np.append(np.uint8(1), short.encode(bytes(60), secret))[None]
    for z, expected in (vouched, bytes(60)), (vouched + 1, None):
        assert (
            short.decode(np.vstack((row, random_matrix(entropy, z, row.size))), secret)[0]
            == expected
        )


@pytest.mark.parametrize("lost", [[], [5], [0, 3, 15], list(range(12))])
def test_uncoded_packets_are_used_in_any_order_beside_repairs(lost):
    entropy = random.Random(len(lost)).randbytes
    W = random_matrix(entropy, 16, 100)
    Y = np.delete(packets(W, 17 + len(lost), entropy), lost, axis=0)
    for order in Y, Y[::-1]:
        decoder = Decoder(16, 100)
        decoder.add_packets(order[:7])
        decoder.add_packets(order[7:])
        give_points(decoder, W, 1, entropy)
        assert np.array_equal(decoder.decode(), W)


def test_an_uncoded_packet_is_still_checked():
    entropy = random.Random(0).randbytes
    W, decoder = random_matrix(entropy, 16, 100), Decoder(16, 100)
    Y = packets(W, 16, entropy)
    Y[9, -1] ^= 1
    decoder.add_packets(Y)
    give_points(decoder, W, 1, entropy)
    assert decoder.decode() is None and decoder.missing == 1


@pytest.mark.parametrize(("first", "count"), [(0, 3), (2, 5), (4, 9), (9, 2)])
def test_a_recoder_lends_its_packets_in_order_as_far_as_it_has_any(first, count):
    entropy = random.Random(0).randbytes
    Y, recoder = random_matrix(entropy, 9, 20), Recoder(entropy)
    for part in np.split(Y, [3, 4]):
        recoder.add(part)
    blocks = recoder.unmixed(first, count)
    assert np.array_equal(np.concatenate([Y[:0], *blocks]), Y[first : first + count])
    assert all(np.shares_memory(block, Y) for block in blocks)
