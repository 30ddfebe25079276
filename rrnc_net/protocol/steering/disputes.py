"""The links that the source keeps out of its plans, and when each is tried again.

Nobody can tell which end of a disputed link lies, and nobody needs to: one of the two is malicious
or broken, so the honest flow does not use it.
"""

from collections import Counter
from dataclasses import dataclass
from enum import StrEnum

from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.stats import Stats

_FIRST_TERM_SECONDS = 4.0  # a restart, or an outage, is over by then
_FIRST_JUNK_TERM_SECONDS = 16.0  # no honest link earns it, and a relapse spoils a second or two
_MAX_TERM_SECONDS = 32.0  # between failed trials, so that a mended relay is back within a minute
_RELAPSE_GAIN = 4  # of the first term, each time that a link passed its trial and failed again
_MAX_RELAPSES = 4
_RELAXING_GAIN, _RELAXING_SECONDS = 2, 2.0  # time for the two audits that would show it too high
_FORGIVING_SECONDS = 3600.0  # without a dispute; several times the longest term


class Evidence(StrEnum):
    JUNK = "junk"
    INVENTED = "invented"
    MISSING = "missing"
    SLOW = "slow"
    FLOOD = "flood"
    SILENT = "silent"
    REDUNDANT = "redundant"


PROOF_OF_MALICE = Evidence.JUNK, Evidence.INVENTED  # loss, delay or a restart can explain the rest

_MEANINGS: dict[str, str] = {
    Evidence.JUNK: "{1} says that it got junk, and {0} that its own input was clean",
    Evidence.INVENTED: "{1} says that it got a stage that neither the source nor {0} knows",
    Evidence.MISSING: "{1} says that it got fewer independent packets than {0} says it delivered",
    Evidence.SLOW: "{1} says that too little came in time for the rate that {0} claims",
    Evidence.FLOOD: "{1} says that it got more from {0} than the source has sent",
    Evidence.SILENT: "{1} says that it got junk or too little, and {0} gives no report",
    Evidence.REDUNDANT: "the links into {1} each look right, but bring it the same packets",
}


def explained(sender: str, receiver: str, evidence: str) -> str:
    return _MEANINGS.get(evidence, "").format(sender, receiver)


@dataclass(slots=True)
class Dispute:
    evidence: Evidence
    ceiling: float  # bytes a second that plans may still put on it
    term: float
    ends_at: float


class Disputes:
    def __init__(self, stats: Stats) -> None:
        self._verdicts = stats.verdicts
        self._shown: dict[Edge, str] = {}
        stats.disputes.maps.append(self._shown)
        self.open: dict[Edge, Dispute] = {}
        self._relapses: Counter[Edge] = Counter()
        self._lifted_at: dict[Edge, float] = {}

    @property
    def cut(self) -> list[Edge]:
        return [edge for edge, dispute in self.open.items() if not dispute.ceiling]

    @property
    def deadline(self) -> float:
        return min((dispute.ends_at for dispute in self.open.values()), default=NEVER)

    def add(self, now: float, edge: Edge, evidence: Evidence, ceiling: float = 0.0) -> bool:
        """Returns whether that is news."""
        if (known := self.open.get(edge)) and known.ceiling <= ceiling:
            return False
        relapsed = known or now < self._lifted_at.get(edge, -NEVER) + _FORGIVING_SECONDS
        self._relapses[edge] = min(self._relapses[edge] + 1, _MAX_RELAPSES) if relapsed else 0
        gain = _RELAPSE_GAIN ** self._relapses[edge]
        if evidence in PROOF_OF_MALICE:
            term = gain * _FIRST_JUNK_TERM_SECONDS
        else:
            term = min(gain * _FIRST_TERM_SECONDS, _MAX_TERM_SECONDS)
        self.open[edge] = Dispute(evidence, ceiling, term, now + term)
        self._shown[edge] = evidence.value
        self._verdicts[*edge, evidence.value] += 1
        return True

    def due(self, now: float) -> list[Edge]:
        return [edge for edge, dispute in self.open.items() if dispute.ends_at <= now]

    def extend(self, now: float, edge: Edge) -> None:
        """Its trial begins. Unless it passes, it waits twice as long for the next."""
        dispute = self.open[edge]
        dispute.term = min(2 * dispute.term, _MAX_TERM_SECONDS)
        dispute.ends_at = now + dispute.term

    def postpone(self, now: float, edge: Edge) -> None:
        """No trial can reach it, which is not its fault."""
        self.open[edge].ends_at = now + _FIRST_TERM_SECONDS

    def relax(self, now: float, edge: Edge, claimed: float) -> None:
        """A trial is too small to show a rate, so a ceiling rises until it meets the claim."""
        dispute = self.open[edge]
        dispute.ceiling, dispute.ends_at = _RELAXING_GAIN * dispute.ceiling, now + _RELAXING_SECONDS
        if dispute.ceiling >= claimed:
            self.lift(now, edge)

    def lift(self, now: float, edge: Edge) -> None:
        if self.open.pop(edge, None):
            self._lifted_at[edge] = now
            del self._shown[edge]
