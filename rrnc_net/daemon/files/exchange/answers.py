"""What a sink sends back in stream version 2: a row of Answers, each compressed on its own."""

import threading
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import msgpack

from rrnc_net import limits
from rrnc_net.errors import TransferError

# These keep an Answers, with its longest reasons, under limits.RECORD_BYTES.
_MOST_CODES = 16384
_MOST_DETAILS = 256
_REASON_CHARS = 1000


class Code(IntEnum):
    SAME = 0  # it is there, by its digest
    LACKS = 1  # send it; a folder or link has been made
    SHOW = 2  # a file of this size is there: list it again, with its digest
    REFUSED = 3


class Answers(NamedTuple):
    codes: bytes  # for the next rows
    lengths: list[list[int]]  # a row's number, and how much of that file the sink has
    refusals: list[list[int | str]]  # a row's number, and why it failed; at any time, but once
    position: int  # of the latest Mark


class AnswerWriter:
    """Gathers what the store has to say. Another thread may call `take`."""

    def __init__(self) -> None:
        self.position = 0
        self._lock = threading.Lock()
        self._packed = bytearray()
        self._codes = bytearray()
        self._lengths: list[list[int]] = []
        self._refusals: list[list[int | str]] = []
        self._has_news = False

    def answer(self, codes: bytes, lengths: list[list[int]], refusals: dict[int, str]) -> None:
        """One Listing's answers, which the source must get together with their details."""
        with self._lock:
            self._codes += codes
            self._lengths += lengths
            self._refusals += ([number, why[:_REASON_CHARS]] for number, why in refusals.items())
            self._has_news = True
            details = len(self._lengths) + len(self._refusals)
            if len(self._codes) >= _MOST_CODES or details >= _MOST_DETAILS:
                self._seal()

    def refuse(self, number: int, reason: str) -> None:
        self.answer(b"", [], {number: reason})

    def beat(self) -> None:
        """Say something, be it only the position."""
        with self._lock:
            self._has_news = True

    def take(self) -> bytes:
        with self._lock:
            if self._has_news:
                self._seal()
            packed, self._packed = self._packed, bytearray()
        return bytes(packed)

    def _seal(self) -> None:
        answers = Answers(bytes(self._codes), self._lengths, self._refusals, self.position)
        self._packed += msgpack.packb(zlib.compress(msgpack.packb(answers)))
        self._codes, self._lengths, self._refusals, self._has_news = bytearray(), [], [], False


def malformed() -> TransferError:
    return TransferError("it sent malformed answers")


class AnswerReader:
    def __init__(self) -> None:
        self._frames = msgpack.Unpacker(
            max_buffer_size=limits.RECORD_BYTES, max_array_len=0, max_map_len=0, max_ext_len=0
        )

    def feed(self, data: bytes) -> Iterator[Answers]:
        """Raises TransferError for anything but well-formed Answers."""
        try:
            self._frames.feed(data)
            for frame in self._frames:
                yield _unpack(frame)
        except (ValueError, TypeError, zlib.error, msgpack.UnpackException):
            raise malformed() from None


def _unpack(frame: bytes) -> Answers:
    packed = zlib.decompressobj().decompress(frame, limits.RECORD_BYTES)
    answers = Answers(*msgpack.unpackb(packed, max_map_len=0, max_ext_len=0))
    if (
        list(map(type, answers)) != [bytes, list, list, int]
        or max(answers.codes, default=0) > max(Code)
        or any(list(map(type, pair)) != [int, int] for pair in answers.lengths)
        or any(list(map(type, pair)) != [int, str] for pair in answers.refusals)
        or any(len(str(reason)) > _REASON_CHARS for _, reason in answers.refusals)
    ):
        raise malformed()
    return answers
