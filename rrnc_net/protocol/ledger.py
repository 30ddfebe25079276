"""The generations that one sink has yet to acknowledge, and when each is overdue."""

from dataclasses import dataclass, field

from rrnc_net.protocol.channel import Spread
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.messages import Hash, Message, Need, Status
from rrnc_net.protocol.peer import Peer

_FIRST_LATENCY = 0.3
_LEAST_PATIENCE = 0.25
_LONGEST_BACKOFF = 2.0


@dataclass(slots=True)
class Debt:
    """One generation, as far as one sink goes."""

    stage: int  # the last one sent
    size: int  # of that stage
    sent_at: float
    answered: bool = False  # the sink has reported on that stage
    repeated: bool = False  # that stage followed a silence, so an ACK may be of an earlier one
    hashes: list[list[Hash]] = field(default_factory=list)  # the pieces of each point
    hashed_at: float = -NEVER
    rehashes: int = 0  # how often points have followed a Need
    wanted: int = 0  # packets asked for, and not yet sent


class Ledger:
    def __init__(self, peer: Peer, route: int, generation_size: int) -> None:
        self.peer, self.route = peer, route
        self.debts: dict[int, Debt] = {}  # in the order of their last stages
        self.advice = Status(0, 0, b"", 1 << 32, generation_size, 1, False, [])
        self.least_latency = NEVER
        self.latency, self._spread = _FIRST_LATENCY, _FIRST_LATENCY / 2
        self._newest_answered = -NEVER  # when the latest stage to be answered was sent
        self._waiting_since = -NEVER
        self._silences = 0
        self._generation_size = generation_size
        self.unsent: list[Message] = []  # hashes, gathered so that they can go in bundles

    def tell(self, now: float, batch: list[Message], spread: Spread) -> None:
        stretch = max(1.0, self.advice.stage_size / self._generation_size)
        self.peer.send_all(now, batch, spread, stretch)

    def flush(self, now: float, spread: Spread) -> None:
        if self.unsent:
            self.tell(now, self.unsent, spread)
            self.unsent = []

    def take_status(self, now: float, status: Status) -> list[int]:
        """Note the sink's news, and return the generations that it newly acknowledges."""
        self.advice = status
        bits = int.from_bytes(status.decoded)
        base = status.base
        acknowledged = [g for g in self.debts if g < base or bits >> g - base & 1]
        for generation in acknowledged:
            self._answer(now, self.debts.pop(generation))
        return acknowledged

    def take_need(self, now: float, need: Need, debt: Debt) -> None:
        if need.stage == debt.stage and need.packets and not debt.answered:
            self._answer(now, debt)
            debt.wanted = need.packets

    def sent(self, now: float, generation: int, stage: int, size: int) -> Debt:
        debt = self.debts.pop(generation, None) or Debt(stage, size, now)
        debt.stage, debt.size, debt.sent_at = stage, size, now
        debt.answered, debt.wanted = False, 0
        self.debts[generation] = debt
        return debt

    def overdue(self) -> tuple[float, int]:
        """When the oldest unanswered stage is given up for lost, and its generation."""
        for generation, debt in self.debts.items():
            if debt.wanted:
                continue
            patience = max(_LEAST_PATIENCE, 1.5 * self.latency + 4 * self._spread)
            if debt.sent_at < self._newest_answered:
                return debt.sent_at + patience, generation
            # Nothing later has been answered either, so it may just stand in a long queue.
            backoff = min(patience * 1.5**self._silences, max(patience, _LONGEST_BACKOFF))
            return max(debt.sent_at, self._waiting_since) + backoff, generation
        return NEVER, -1

    def give_up(self, now: float, debt: Debt) -> None:
        if debt.sent_at >= self._newest_answered:
            self._waiting_since, self._silences = now, min(self._silences + 1, 16)
        debt.wanted, debt.repeated = debt.size, True

    def _answer(self, now: float, debt: Debt) -> None:
        self._waiting_since, self._silences = now, 0
        if debt.answered:
            return
        debt.answered = True
        self._newest_answered = max(self._newest_answered, debt.sent_at)
        if debt.repeated:
            return
        latency = now - debt.sent_at
        if self.least_latency == NEVER:
            self.latency, self._spread = latency, latency / 2
        self.least_latency = min(self.least_latency, latency)
        self._spread += (abs(latency - self.latency) - self._spread) / 8
        self.latency += (latency - self.latency) / 8
