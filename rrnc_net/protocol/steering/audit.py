"""One stage's testimonies, and the verdict on each link that follows from them.

A link is blamed only where the two ends' words cannot both be true of honest nodes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge, max_flow_value
from rrnc_net.protocol.groups.admission import budget
from rrnc_net.protocol.steering.disputes import Evidence
from rrnc_net.protocol.steering.messages import Request
from rrnc_net.protocol.steering.witness import Intake, Testimony, checked_rows
from rrnc_net.protocol.wire import Group, Kind

_JOINT_SLACK_SHARE = 0.1  # of a node's rank, since relays pass stages on in pieces


class Answer(NamedTuple):
    testimony: Testimony
    came_at: float
    serial: int  # of the request


class Finding(NamedTuple):
    """On a link whose sender had its inputs in order."""

    edge: Edge
    evidence: Evidence | None
    share: float  # of what the link was due, that arrived
    lacking: float  # packets


@dataclass
class Audit:
    network: Network
    group: Group
    quotas: Mapping[Edge, int]  # those above zero
    since: float  # no node can have got a genuine group before; nor may an invented one count
    volume: int  # the source's count of what nodes hold, when it sent the group
    request: Request
    asked_at: float
    deadline: float
    rounds: int = 1
    answers: dict[str, Answer] = field(default_factory=dict)
    excused: set[str] = field(default_factory=set)  # may have started since
    claim: Edge | None = None  # the link on which its receiver saw the group, if that is invented

    def awaited(self) -> set[str]:
        return {end for edge in self.quotas for end in edge} - self.answers.keys()

    def findings(self, volume: int) -> Iterator[Finding]:
        """`volume` is the source's count now."""
        for edge in self.quotas:
            if (intake := self._intake(edge)) and (finding := self._judge(edge, intake, volume)):
                yield finding

    def _judge(self, edge: Edge, intake: Intake, volume: int) -> Finding | None:
        """Where a node pleads that its input was bad, or too much, that link is blamed instead."""
        sender, receiver = edge
        genuine, heard = bool(self.request.check), self.is_awake(sender)
        if sender in self.excused or (heard and self._has_junk(sender)):
            return None
        if heard and not self._remembers_all(sender):
            # An invented group is sampled afresh, so genuine traffic cannot have pushed it out.
            evasive = intake.dirty and not genuine and self._is_busy(sender, volume)
            return _blame(edge, Evidence.SILENT) if evasive else None
        if intake.dirty and not heard:
            return _blame(edge, Evidence.SILENT)
        if intake.dirty and genuine:
            return _blame(edge, Evidence.JUNK)
        if intake.dirty:  # the sender remembers only what it has sent since
            recent = self.asked_at - intake.age_ms / 1000 >= self.since
            return _blame(edge, Evidence.INVENTED) if recent else None
        if receiver in self.excused:
            return None
        if not self._remembers(edge):
            return None if self._is_busy(receiver, volume) else _blame(edge, Evidence.FLOOD)
        if not genuine:
            return None
        if not heard:
            return _blame(edge, Evidence.SILENT) if 2 * intake.rank < self.quotas[edge] else None
        return self._count(edge, intake) if self.is_awake(receiver) else None

    def short_of_rank(self) -> str | None:
        """The first node at which the links all look right, and their sum is too small."""
        intakes = {edge: self._intake(edge) for edge in self.quotas}
        ranks = {edge: one.rank for edge, one in intakes.items() if one and not one.dirty}
        if len(ranks) < len(intakes):
            return None
        short = []
        for name, (testimony, _, _) in self.answers.items():
            ranks_in = sum(one.rank for one in testimony.intakes.values())
            most = min(ranks_in, checked_rows(self.request.check))
            if most > testimony.rank / (1 - _JOINT_SLACK_SHARE) + 2:
                most = min(most, max_flow_value(ranks, self.network.source, name))
                short += [name] * (most > testimony.rank / (1 - _JOINT_SLACK_SHARE) + 2)
        return min(short, key=lambda name: len(self.network.above(name)), default=None)

    def _count(self, edge: Edge, intake: Intake) -> Finding:
        sender, receiver = edge
        answer, size = self.answers[sender], checked_rows(self.request.check)
        testimony, due = answer.testimony, float(min(self.quotas[edge], size))
        held = size
        if sender != self.network.source:
            held = max(testimony.rank, *(one.rank for one in testimony.intakes.values()))
            inputs = [(name, sender) for name in testimony.intakes if (name, sender) in self.quotas]
            got = sum(min(testimony.intakes[one[0]].packets, self.quotas[one]) for one in inputs)
            due = min(
                self.quotas[edge] * got / max(1, sum(map(self.quotas.__getitem__, inputs))), due
            )
            due = min(due, held)
        output = testimony.outputs[receiver]
        # What was delivered before the first request left, the receiver must have had.
        settled = answer.came_at - output.since_ms / 1000 <= self.asked_at
        rank = min(output.arrived, held)
        missing = settled and (
            intake.packets < min(output.arrived, self.quotas[edge]) or 2 * intake.rank < rank - 2
        )
        share = min(1.0, intake.rank / due) if due else 0.0
        return Finding(edge, Evidence.MISSING if missing else None, share, due - intake.rank)

    def _intake(self, edge: Edge) -> Intake | None:
        if edge == self.claim:
            return Intake(1, 1, 1, 0, 0)
        answer = self.answers.get(edge[1])
        return answer and answer.testimony.intakes[edge[0]]

    def _is_busy(self, name: str, volume: int) -> bool:
        """Whether the source has sent enough to explain that the node has forgotten."""
        return 2 * (volume - self.volume) > budget(self.network, name, Kind.LONG)

    def _has_junk(self, name: str) -> bool:
        intakes = self.answers[name].testimony.intakes
        return any(one.dirty and (sender, name) in self.quotas for sender, one in intakes.items())

    def _covers(self, name: str, milliseconds: int) -> bool:
        return self.answers[name].came_at - milliseconds / 1000 <= self.since

    def is_awake(self, name: str) -> bool:
        return name in self.answers and self._covers(name, self.answers[name].testimony.awake_ms)

    def _remembers(self, edge: Edge) -> bool:
        answer = self.answers.get(edge[1])
        return answer is not None and self._covers(
            edge[1], answer.testimony.intakes[edge[0]].memory_ms
        )

    def _remembers_all(self, name: str) -> bool:
        edges = [(sender, name) for sender in self.network.upstreams(name)]
        return name in self.answers and all(self._remembers(e) for e in edges if e in self.quotas)


def _blame(edge: Edge, evidence: Evidence) -> Finding:
    return Finding(edge, evidence, 0.0, 0.0)
