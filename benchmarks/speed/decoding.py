"""Decoding one generation, beside raptorq. Each step is credited with the bytes of the message."""

import importlib.util
import itertools
import random
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.harness.processes import NoResult
from benchmarks.kernels import Step
from rrnc_net.coding.decoder import Decoder
from rrnc_net.coding.hashing import POINT_BYTES, hash_rows, points_for
from rrnc_net.coding.mixing import independent_rows, random_matrix
from rrnc_net.field import matmul
from rrnc_net.network.shapes import layered
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.generations import Place, generation_bytes

DIRTY_RANK = 32

_NETWORK = layered([1])
_PACKETS = _NETWORK.generation_size
_PAYLOAD_BYTES = _NETWORK.row_bytes - _PACKETS
_GENERATIONS = 16  # taken in turn, each with its own coefficients or losses

Task = tuple[Callable[[], bytes | None], bytes]  # a decoding, and what it must return


def steps() -> dict[str, Step]:
    rng = random.Random(0)
    makers: dict[str, Callable[[random.Random], Task]]
    makers = {"clean": partial(_ours, 0), "dirty": partial(_ours, DIRTY_RANK)}
    if importlib.util.find_spec("raptorq"):
        makers["raptorq"] = _raptorq
    return {
        name: _step(name, [make(rng) for _ in range(_GENERATIONS)]) for name, make in makers.items()
    }


def _step(name: str, tasks: Sequence[Task]) -> Step:
    if any(decode() != message for decode, message in tasks):
        raise NoResult(f"the {name} decoding is wrong")
    turns = itertools.cycle(tasks)
    return lambda: len(next(turns)[0]() or b"")


def _ours(error_rank: int, rng: random.Random) -> Task:
    """Dense mixes of the message and the errors: check the hash, solve, and decrypt."""
    entropy, size = rng.randbytes, generation_bytes(_NETWORK)
    keys, place, message = TransferKeys(_NETWORK, entropy(32)), Place(0, size, False), entropy(size)
    sealed = keys.encrypt(0, place, message)
    errors = random_matrix(entropy, error_rank, _NETWORK.row_bytes)
    basis = np.vstack((np.hstack((np.eye(_PACKETS, dtype=np.uint8), sealed)), errors))
    mix = random_matrix(entropy, len(basis) + 4, len(basis))
    packets = matmul(mix[independent_rows(mix)], basis)
    points = random_matrix(entropy, points_for(error_rank, _PAYLOAD_BYTES), POINT_BYTES)
    hashes = hash_rows(sealed, points)

    def decode() -> memoryview | None:
        decoder = Decoder(_PACKETS, _PAYLOAD_BYTES)
        decoder.add_points(points, hashes)
        decoder.add_packets(packets)
        decoded = decoder.decode_blocks()
        return None if decoded is None else keys.decrypt(0, place, *decoded)

    return decode, message


def _raptorq(rng: random.Random) -> Task:
    """Repair packets stand in for a quarter of the message's. It verifies and decrypts nothing."""
    import raptorq

    message, lost = rng.randbytes(_PACKETS * _PAYLOAD_BYTES), _PACKETS // 4
    packets = raptorq.Encoder.with_defaults(message, _PAYLOAD_BYTES).get_encoded_packets(lost + 4)
    for index in sorted(rng.sample(range(_PACKETS), lost), reverse=True):
        del packets[index]

    def decode() -> bytes | None:
        decoder = raptorq.Decoder.with_defaults(len(message), _PAYLOAD_BYTES)
        return next(filter(None, map(decoder.decode, packets)), None)

    return decode, message
