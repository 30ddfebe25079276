"""The kinds that forge whole datagrams. Each forgery is prompted by a genuine one."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from rrnc_net import limits
from rrnc_net.attacks.hook import Takeover
from rrnc_net.attacks.rogue import Rogue, Tamperer, batched, junk, withheld
from rrnc_net.coding import short
from rrnc_net.field import Matrix, row_reduce
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.keys import KEY_BYTES, End
from rrnc_net.protocol.crypto.sealing import TOKEN_BYTES, Session, parse_envelope
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.wire import Group, Kind, PeerError
from rrnc_net.protocol.wire.messages import Done

_LIE_SECONDS = 0.1  # each lie is kept up for this long
_HUGE = (1 << 32) - 1
_BAD_MSGPACK = (
    b"\xc1",  # never used
    b"\xdd\xff\xff\xff\xff",  # an array of 2^32 items
    b"\xc6\xff\xff\xff\xff",  # as many bytes
    b"\x91" * 400,  # nested 400 deep
    b"\x81\x90\x90",  # a list as a map's key
    b"\xd6\xff\0\0\0\0",  # a timestamp
    b"\x92\x01\xa1\xff",  # not UTF-8
    b"\x93\x01\x04\xcb\x7f\xf8\0\0\0\0\0\0",  # a probe numbered NaN
    b"\x93\x01\x04\xff",  # or -1
    b"\x93\x7f\x04\x00",  # of another version
)


class Forger(Rogue, ABC):
    """Forwards honestly, and follows each run of genuine packets with `_invent`."""

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        self._forged: Batches = []

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        self._invent(receiver, run, honest)
        return super()._tamper(now, receiver, run, honest)

    @abstractmethod
    def _invent(self, receiver: str, run: Matrix, honest: wire.Packets) -> None: ...

    def _send(self, receiver: str, batch: Matrix) -> None:
        self._forged.append((receiver, batch))
        self.attack.counts["added"] += len(batch)

    def _add(self, now: float, batches: Batches) -> float:
        batches += self._forged
        self._forged = []
        return NEVER


class Inventor(Forger):
    def _invent(self, receiver: str, run: Matrix, honest: wire.Packets) -> None:
        group, random = honest.group, self._random
        names = [bytearray(group.name) for _ in range(3)]
        # Another transfer, generation and stage.
        for name, last_byte in zip(names, (0, 7, 9), strict=True):
            name[last_byte] = (name[last_byte] + int(random.integers(1, 256))) % 256
        invented = [group._replace(name=bytes(name)) for name in names]
        # And the genuine name, with the largest quota that there is.
        largest = self.flows[group.flow].largest_stage(group.kind)
        invented.append(group._replace(size=largest, phase=(group.phase + 1) % limits.QUOTA_SLOTS))
        for fake in invented:
            rows = junk(random, len(run), group.width)
            self._send(receiver, self._forge(receiver, fake, fake.size, rows))


class Replayer(Forger):
    """Its recording outlives transfers: once it is full, a new run replaces one at random."""

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        self._recordings: dict[str, list[Matrix]] = {name: [] for name in self.links.senders}
        self._recorded_bytes = dict.fromkeys(self._recordings, 0)

    def _invent(self, receiver: str, run: Matrix, honest: wire.Packets) -> None:
        recording, share = self._recordings[receiver], len(self._recordings)
        recording.append(run.copy())
        self._recorded_bytes[receiver] += run.size
        index = int(self._random.integers(len(recording)))
        verbatim = recording[index]
        old = wire.parse(verbatim, self._version)
        assert isinstance(old, wire.Packets)
        self._send(receiver, verbatim.copy())
        self._send(receiver, self._forge(receiver, old.group, old.total, old.rows))
        if old.group != honest.group and old.group.width == honest.group.width:
            count = min(len(old.rows), -(-len(run) // 2))  # old packets under the new header
            run[:count, -old.group.width :] = old.rows[:count]
            self.attack.counts["altered"] += count
        while (
            self._recorded_bytes[receiver] > limits.ATTACK_BYTES // share
            or len(recording) > limits.ATTACK_GROUPS
        ):
            self._recorded_bytes[receiver] -= recording.pop(index % len(recording)).size


class AckForger(Forger):
    """Discards the data, and tells the source that it has arrived, under a guessed key."""

    _token = bytes(TOKEN_BYTES)

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        if honest.group.kind == Kind.SHORT_DOWN:
            self._learn_token(honest.rows[0])
        elif honest.group.kind == Kind.SHORT_UP:  # a forged ACK inside the genuine group
            honest.rows[:] = np.resize(self._done_row(), honest.group.width)
            self.attack.counts["altered"] += len(run)
        else:
            self._invent(receiver, run, honest)
            self.attack.counts["dropped"] += len(run)
            return withheld(honest.sequences, self._version)
        return [run]

    def _invent(self, receiver: str, run: Matrix, honest: wire.Packets) -> None:
        row = self._done_row()[None]
        size, name = limits.SHORT_STAGE_PACKETS, b"\1" + self._random.bytes(wire.NAME_BYTES - 1)
        group = Group(Kind.SHORT_UP, honest.group.sink or 0, size, 0, name, row.size, self._version)
        group = group._replace(flow=honest.group.flow)
        for upstream in self.flows[group.flow].plan.upstreams:
            self._send(upstream, self._forge(upstream, group, 1, row))
            self._send(upstream, row[:, 1 : -short.SUFFIX_BYTES])  # as on the side socket

    def _done_row(self) -> Matrix:
        key, sink = self._random.bytes(KEY_BYTES), self.links.network.sinks[0]
        sealed = Session(key, sink, End.SINK, self._token, self._token).seal(Done())
        return np.append(np.uint8(1), short.encode(sealed, self._random.bytes(short.SECRET_BYTES)))

    def _learn_token(self, row: Matrix) -> None:
        """An envelope's token is not encrypted, so a clean short packet gives it away."""
        scaled = row[None].copy()
        row_reduce(scaled, 1)
        with suppress(PeerError):
            self._token = parse_envelope(scaled[0, 1 : -short.SUFFIX_BYTES].tobytes()).attempt


class Garbler(Forger):
    def _invent(self, receiver: str, run: Matrix, honest: wire.Packets) -> None:
        random, genuine = self._random, run[0].tobytes()
        header = bytearray(genuine)
        header[random.integers(len(genuine) - honest.group.width)] ^= int(random.integers(1, 256))
        length = int(random.integers(1, len(genuine)))
        datagrams = [
            bytes(header),
            genuine[:length],
            random.bytes(length),
            _BAD_MSGPACK[random.integers(len(_BAD_MSGPACK))],
        ]
        feeders = self.flows[honest.group.flow].plan.previous_hops(honest.group.kind)
        for name in receiver, feeders[random.integers(len(feeders))]:
            for batch in batched(datagrams):
                self._send(name, batch)


class Liar(Rogue):
    """Forwards true packets. It lies in its link reports, and promises packets that never come."""

    def _report(self, now: float, datagram: Matrix, report: wire.Report) -> Matrix:
        self._began_at = min(self._began_at, now)
        lies = [
            report._replace(missing=(1 << report.span) - 1),  # everything was lost
            report._replace(missing=0, span=limits.REPORT_PACKETS, delay=0.0, window=_HUGE),
            report._replace(window=0),  # a closed window
            report._replace(delay=3600.0, window=1),
            report._replace(highest=(report.highest + 5) % wire.SEQUENCE_SPACE),
            report._replace(span=0, missing=0, fingerprint=b"another"),
        ]
        self.attack.counts["altered"] += 1
        lie = lies[int((now - self._began_at) / _LIE_SECONDS) % len(lies)]
        return wire.as_batch(wire.encode_report(lie, self._version))

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        kept = -(-len(run) // 2)
        self.attack.counts["dropped"] += len(run) - kept
        return [run[:kept], *withheld(honest.sequences[kept:], self._version)]


class Invent(Takeover):
    machine = Inventor


class Replay(Takeover):
    machine = Replayer


class ForgeAcks(Takeover):
    machine = AckForger


class Malformed(Takeover):
    machine = Garbler


class Lie(Takeover):
    machine = Liar
