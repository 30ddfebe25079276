"""One generation under each scheme: a source and a sink, joined by the paper's channel."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import galois
import numpy as np

from rrnc_net.coding.decoder import Decoder
from rrnc_net.coding.hashing import POINT_BYTES, hash_rows
from rrnc_net.coding.mixing import Encoder, random_matrix
from rrnc_net.errors import ConfigError
from rrnc_net.lab.experiments.channel import Channel
from rrnc_net.lab.reference import random_secret, secret_channel
from rrnc_net.lab.reference.algebra import Field, Matrix, Undecoded

MAX_FIELD_BITS = 128
MAX_HASH_POINTS = 4096  # the secret-channel reference keeps a square matrix of this side
_ORDER = re.compile(r"([0-9]{1,39})(?:\^([0-9]{1,3}))?([+-][0-9]{1,39})?")


def parse_field(text: str) -> Field:
    """The field whose order is written like 65537, 2^16 or 2^31-1."""
    match = _ORDER.fullmatch("".join(text.split()))
    if not match:
        raise ConfigError(f"{text!r} is no field order; write it like 65537, 2^16 or 2^31-1")
    order = int(match[1]) ** int(match[2] or 1) + int(match[3] or 0)
    if not 2 <= order <= 2**MAX_FIELD_BITS or not galois.is_prime_power(order):
        raise ConfigError(f"the field order {text!r} is no prime power up to 2^{MAX_FIELD_BITS}")
    try:
        return galois.GF(order)
    except LookupError:
        raise ConfigError(f"galois knows no polynomial for the field {text!r}") from None


def production_field() -> Field:
    return galois.GF(2**8, irreducible_poly=0x11B, primitive_element=3, verify=False)


class Generation(Protocol):
    def stage(self, M: int, z: int) -> Matrix | Undecoded:
        """Use the channel once, and return what the sink makes of the message W."""


def _message(X_0: Matrix | Undecoded) -> Matrix | Undecoded:
    return X_0 if isinstance(X_0, Undecoded) else X_0[:, : -len(X_0)]


class _SecretChannel:
    def __init__(self, W: Matrix, c: int, channel: Channel) -> None:
        self._b, self._n = W.shape
        self._c, self._channel = c, channel
        self._points = 0
        self._alice = secret_channel.Alice(W, channel.rng)
        self._bob = secret_channel.Bob(channel.GF, self._b, self._n)

    def stage(self, M: int, z: int) -> Matrix | Undecoded:
        self._points += self._b * self._c
        if self._points > MAX_HASH_POINTS:
            raise ConfigError(
                f"the secret-channel reference needs over {MAX_HASH_POINTS} hash points;"
                " choose a smaller b or min cut"
            )
        X_i, secret = self._alice.send(self._c)
        Y_i = self._channel.carry(X_i, M, z, payload=slice(self._n))
        return _message(self._bob.receive(Y_i, secret))


class _RandomSecret:
    """Short packets meet the same M and z as long ones, so only sigma = 1 is always safe."""

    def __init__(self, W: Matrix, c: int, channel: Channel) -> None:
        b, self._n = W.shape
        self._c, self._channel = c, channel
        self._m = random_secret.smallest_m(b, c, sigma=1)
        self._i = 0
        seed = int(channel.rng.integers(2**63))
        agreement = random_secret.Agreement(channel.GF, b, self._n, sigma=1, m=self._m, seed=seed)
        self._alice = random_secret.Alice(W, agreement, channel.rng)
        self._bob = random_secret.Bob(agreement)

    def stage(self, M: int, z: int) -> Matrix | Undecoded:
        self._i += 1
        X_i, A_i = self._alice.send(self._c, self._c)
        Y_i = self._channel.carry(X_i, M, z, payload=slice(self._n))
        J_i = self._channel.carry(A_i, M, z, payload=slice(self._i * self._m))
        return _message(self._bob.receive(Y_i, J_i))


class _Production:
    """The daemons' encoder and decoder. Hash points arrive as soon as the sink asks for them."""

    def __init__(self, W: Matrix, c: int, channel: Channel) -> None:
        self._W = np.array(W, np.uint8)
        self._c, self._channel = c, channel
        self._points = 0
        self._encoder = Encoder(self._W, channel.rng.bytes)
        self._decoder = Decoder(*W.shape)

    def stage(self, M: int, z: int) -> Matrix | Undecoded:
        GF, (b, n) = self._channel.GF, self._W.shape
        X_i = np.empty((self._c, b + n), np.uint8)
        self._encoder.emit(X_i)
        Y_i = self._channel.carry(GF(X_i), M, z, payload=slice(b, None))
        self._decoder.add_packets(np.array(Y_i, np.uint8, order="C"))
        W = self._decoder.decode()
        while W is None and (more := self._decoder.points_wanted - self._points) > 0:
            points = random_matrix(self._channel.rng.bytes, more, POINT_BYTES)
            self._decoder.add_points(points, hash_rows(self._W, points))
            self._points += more
            W = self._decoder.decode()
        return Undecoded.WAIT if W is None else GF(W)


_Start = Callable[[Matrix, int, Channel], Generation]  # given W, the stage size and the channel
_REFERENCES: dict[str, _Start] = {"secret-channel": _SecretChannel, "random-secret": _RandomSecret}


@dataclass(frozen=True)
class Scheme:
    name: str
    GF: Field
    start: _Start


def make_scheme(name: str, reference_field: str) -> Scheme:
    if name == "production":
        return Scheme(name, production_field(), _Production)
    return Scheme(name, parse_field(reference_field), _REFERENCES[name])
