"""An honest relay with an `Attack` between it and its links."""

import heapq
from collections import Counter
from collections.abc import Iterable
from itertools import count, groupby
from typing import Literal, Protocol

import numpy as np

from rrnc_net import limits
from rrnc_net.attacks.packets import Packets
from rrnc_net.errors import ConfigError
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.machine import NEVER, Batches, Output
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.wire import Group, Kind
from rrnc_net.protocol.wire.scattered import gathered

_KINDS: dict[int, Literal["data", "control", "ack"]] = {
    Kind.LONG: "data",
    Kind.SHORT_DOWN: "control",
    Kind.SHORT_UP: "ack",
}
_GENERATION = slice(4, 8)  # of a long packet's name, after the transfer


def junk(random: np.random.Generator, rows: int, columns: int) -> Matrix:
    words = random.bit_generator.random_raw(-(-rows * columns // 8))
    return words.view(np.uint8)[: rows * columns].reshape(rows, columns)


def batched(datagrams: Iterable[bytes]) -> list[Matrix]:
    return [
        np.frombuffer(b"".join(alike), np.uint8).reshape(-1, length)
        for length, alike in groupby(datagrams, len)
    ]


def withheld(sequences: Iterable[int], version: int = 1) -> list[Matrix]:
    """Probes in place of these packets, or the link would repair them as a loss."""
    return batched(wire.encode_probe(sequence, version) for sequence in sequences)


class Tamperer(Protocol):
    """What a rogue needs of an `Attack`."""

    @property
    def counts(self) -> Counter[str]: ...

    def tamper(self, packets: Packets) -> None: ...


class Rogue:
    """Kinds that need more than `Attack.tamper` extend this."""

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        self.links, self.flows, self.stats = relay.links, relay.flows, relay.stats
        self.attack = attack
        self._relay, self._version = relay, relay.links.network.version
        self._random = np.random.Generator(np.random.SFC64(list(self.links.name.encode())))
        self._began_at = NEVER
        self._held: list[tuple[float, int, str, wire.Packets]] = []
        self._held_bytes = 0
        self._ties = count()

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        self._relay.handle_batch(now, neighbour, batch)

    def poll(self, now: float) -> Output:
        honest = self._relay.poll(now)
        batches: Batches = []
        for receiver, batch in honest.batches:
            for run in wire.split(gathered(batch), self._version):
                parsed = wire.parse(run, self._version)
                if isinstance(parsed, wire.Packets) and parsed.group.size:
                    sent = self._tamper(now, receiver, run, parsed)
                elif isinstance(parsed, wire.Report):
                    sent = [self._report(now, run, parsed)]
                else:
                    sent = [run]
                batches += [(receiver, datagrams) for datagrams in sent]
        deadline = min(honest.deadline, self._release(now, batches), self._add(now, batches))
        return honest._replace(batches=batches, deadline=deadline)

    def _report(self, now: float, datagram: Matrix, report: wire.Report) -> Matrix:
        """What goes out in place of an honest link report."""
        return datagram

    def _add(self, now: float, batches: Batches) -> float:
        """Append datagrams of the attacker's own. Returns when there will be more."""
        return NEVER

    def _forge(self, receiver: str, group: Group, total: int, rows: Matrix) -> Matrix:
        batch = self.links.senders[receiver].stamp(group, total, len(rows))
        batch[:, -group.width :] = rows
        return batch

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        packets = self._show(now, receiver, honest)
        self.attack.tamper(packets)
        rows, counts = self._checked(packets.rows, honest.group.width), self.attack.counts
        kept = min(len(rows), len(run))
        counts["altered"] += _differing(rows[:kept], honest.rows[:kept])
        counts["dropped"] += len(run) - kept
        counts["added"] += len(rows) - kept
        total = min(honest.total + len(rows) - kept, 0xFFFF)
        if packets.delay > 0:
            self._hold(now + packets.delay, receiver, honest._replace(total=total, rows=rows))
            rows, kept = rows[:0], 0
        run[:kept, -honest.group.width :] = rows[:kept]
        sent = [run[:kept]] if kept else []
        if len(rows) > kept:
            sent.append(self._forge(receiver, honest.group, total, rows[kept:]))
        return sent + withheld(honest.sequences[kept:], self._version)

    def _show(self, now: float, receiver: str, honest: wire.Packets) -> Packets:
        self._began_at = min(self._began_at, now)
        name, generation = honest.group.name, None
        coefficients = name[0]  # of a short packet: how many messages it bundles
        if honest.group.kind == Kind.LONG:
            transfer = name[: _GENERATION.start if self._version == 1 else 1]
            name, generation = transfer + name[_GENERATION], int.from_bytes(name[_GENERATION])
            coefficients = self.links.network.generation_size
            if self.flows[honest.group.flow].view.is_tunnel:  # only its ends know how many
                coefficients = min(coefficients, honest.group.width // 3)
        facts = _KINDS[honest.group.kind], receiver, generation, now - self._began_at
        trial = self.flows[honest.group.flow].plans[honest.group.plan].trial
        return Packets(honest.rows.copy(), *facts, self._random, coefficients, name, trial=trial)

    def _checked(self, rows: object, width: int) -> Matrix:
        if isinstance(rows, np.ndarray) and rows.dtype == np.uint8 and rows.shape[1:] == (width,):
            return rows
        raise ConfigError(
            f"{type(self.attack).__name__}.tamper must leave packets.rows "
            f"a two-dimensional uint8 array with {width} columns"
        )

    def _hold(self, until: float, receiver: str, packets: wire.Packets) -> None:
        if self._held_bytes + packets.rows.size > limits.ATTACK_BYTES:
            self.attack.counts["dropped"] += len(packets.rows)
        elif len(packets.rows):
            self.attack.counts["delayed"] += len(packets.rows)
            self._held_bytes += packets.rows.size
            heapq.heappush(self._held, (until, next(self._ties), receiver, packets))

    def _release(self, now: float, batches: Batches) -> float:
        while self._held and self._held[0][0] <= now:
            _, _, receiver, packets = heapq.heappop(self._held)
            self._held_bytes -= packets.rows.size
            batch = self._forge(receiver, packets.group, packets.total, packets.rows)
            batches.append((receiver, batch))
        return self._held[0][0] if self._held else NEVER


def _differing(one: Matrix, other: Matrix) -> int:
    if (one[:, :8] != other[:, :8]).any(axis=1).all():  # junk differs at once; skip the rest
        return len(one)
    return int((one != other).any(axis=1).sum())
