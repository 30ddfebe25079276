"""What a node testifies about one group.

It keeps the rows that it has admitted for as long as its budgets allow. The source's request brings
a hash at a point that is drawn afterwards, so the node can check them itself. The check is linear:
if all that an honest relay admitted passes, so does all that it sent.
"""

from typing import NamedTuple

import numpy as np

from rrnc_net import limits
from rrnc_net.coding.hashing import POINT_BYTES
from rrnc_net.field import Matrix, evaluate, matmul, row_reduce
from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.scheduler import Job
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.steering.messages import CHECK_BYTES, pack_group
from rrnc_net.protocol.wire import Group, PeerError

_SAMPLED_GROUPS = 16
_SAMPLE_SECONDS = 1.0  # the oldest that a sample may be, so that its sender still knows of it


class Intake(NamedTuple):
    """From one upstream."""

    packets: int
    rank: int
    dirty: int
    age_ms: int  # of the latest
    memory_ms: int  # no packet from it that came since has been forgotten


class Output(NamedTuple):
    """To one downstream."""

    arrived: int  # by its reports
    since_ms: int  # the last of those


class Testimony(NamedTuple):
    rank: int  # of all that came
    awake_ms: int  # for which the node has kept rows
    intakes: dict[str, Intake]
    outputs: dict[str, Output]

    def flatten(self) -> list[int]:
        parts = *self.intakes.values(), *self.outputs.values()
        return [self.rank, self.awake_ms, *(number for part in parts for number in part)]

    @classmethod
    def read(cls, numbers: list[int], ups: tuple[str, ...], downs: tuple[str, ...]) -> "Testimony":
        if len(numbers) != 2 + len(Intake._fields) * len(ups) + len(Output._fields) * len(downs):
            raise PeerError("malformed")
        rest = iter(numbers[2:])
        intakes = {name: Intake(*(next(rest) for _ in Intake._fields)) for name in ups}
        outputs = {name: Output(*(next(rest) for _ in Output._fields)) for name in downs}
        return cls(numbers[0], numbers[1], intakes, outputs)


class Witness:
    """The node's role sets `admission`. A sink also notes the invented groups that it refuses."""

    def __init__(self, links: FlowLinks) -> None:
        self._links = links
        self.admission: Admission | None = None
        self.awake_since = -NEVER  # or since the node began
        self.refused: dict[str, tuple[float, Group]] = {}

    def testify(self, now: float, group: Group, check: bytes) -> Testimony:
        plan, admission = self._links.plan, self.admission
        size = checked_rows(check) if check else self._links.network.generation_size
        if check and not (
            0 < size < group.width and len(check) == POINT_BYTES + size * CHECK_BYTES
        ):
            raise PeerError("malformed")
        arrivals = admission.close(group) if admission is not None else None
        awake_since = min(now, max(self.awake_since, self._links.node.began_at))
        awake = 0.0 if admission is None else now - awake_since
        intakes, coefficients = {}, []
        for name in plan.upstreams:
            memory = _ms(self._memory(now, name, invented=not check))
            intakes[name] = Intake(0, 0, 0, 0, memory)
            if arrivals and name in arrivals.admitted_at:
                parts = [rows for sender, rows in arrivals.kept if sender == name]
                whole = [rows for rows in parts if rows.shape[1] == group.width]  # not vouched for
                dirty = _dirty(np.concatenate(whole), size, check) if whole else 0
                coefficients += parts
                facts = sum(map(len, parts)), _rank(parts, size), dirty
                intakes[name] = Intake(*facts, _ms(now - arrivals.admitted_at[name]), memory)
        jobs = arrivals.jobs if arrivals else {}
        outputs = {name: output(now, jobs.get(name)) for name in plan.downstreams}
        return Testimony(_rank(coefficients, size), _ms(awake), intakes, outputs)

    def samples(self, now: float) -> list[bytes]:
        """For each upstream, a group that it has lately sent, for the source to recognise."""
        return [self._sample(now, name) for name in self._links.plan.upstreams]

    def has_refused(self, now: float) -> bool:
        return any(now < at + _SAMPLE_SECONDS for at, _ in self.refused.values())

    def _memory(self, now: float, name: str, invented: bool) -> float:
        """An invented group may have come at any time, so what counts is when it was passed on."""
        if (admission := self.admission) is None:
            return 0.0
        forwarded = admission.forwarded_until[name] if invented else -NEVER
        return min(now - max(admission.evicted_until[name], forwarded), limits.GROUP_SECONDS)

    def _sample(self, now: float, name: str) -> bytes:
        if name in self.refused and now < self.refused[name][0] + _SAMPLE_SECONDS:
            return pack_group(self.refused[name][1])
        latest = self.admission.latest(name, _SAMPLED_GROUPS) if self.admission is not None else []
        # Another upstream that sent it too makes invention less likely.
        alone = [one for one in latest if _is_recent(now, one) and len(one.admitted) == 1]
        if not alone:
            return b""
        return pack_group(alone[self._links.entropy(1)[0] % len(alone)].source.group)


def checked_rows(check: bytes) -> int:
    """How many packets the generation takes."""
    return (len(check) - POINT_BYTES) // CHECK_BYTES


def output(now: float, job: Job | None) -> Output:
    return Output(min(job.arrived, job.ordered), _ms(now - job.acked_at)) if job else Output(0, 0)


def _is_recent(now: float, arrivals: Arrivals) -> bool:
    return now < arrivals.source.expires - limits.GROUP_SECONDS + _SAMPLE_SECONDS


def _dirty(rows: Matrix, size: int, check: bytes) -> int:
    if not check:  # the group is invented
        return len(rows)
    symbols = np.frombuffer(check, np.uint8)
    point, hashes = symbols[None, :POINT_BYTES], symbols[POINT_BYTES:].reshape(size, CHECK_BYTES)
    errors = evaluate(rows[:, size:], point)[:, :CHECK_BYTES] ^ matmul(rows[:, :size], hashes)
    return int(errors.any(axis=1).sum())


def _rank(parts: list[Matrix], size: int) -> int:
    size = min([size, *(rows.shape[1] for rows in parts)])
    return len(row_reduce(np.concatenate([rows[:, :size] for rows in parts]))) if parts else 0


def _ms(seconds: float) -> int:
    return max(0, int(1000 * seconds))
