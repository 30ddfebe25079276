"""The plans that a node knows, and which packets they let in.

Any plan that the source has signed gives quotas. Only one that is proved fresh cuts a link, since
an old one can be replayed. A source's *epoch* lasts from its start to its exit.
"""

from collections.abc import Collection

from rrnc_net import limits
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.wire import Group, PeerError

DISPUTED = "disputed"  # why all of a flow's packets on a link are refused, but for trials
CUT_SECONDS = 60.0  # unless a newer plan says so again; the source may have gone
ATTENTIVE_SECONDS = 10.0  # after the source's last word; it sends a request more often

_DRAIN_SECONDS = 5.0  # after an epoch has begun, for the stages that it sent under the file's plan
_BUSY_SECONDS = 0.3  # after a packet of the epoch; a new source takes about as long to start


class Plans:
    def __init__(self, of_file: NodePlan) -> None:
        self._of_file = self.newest = of_file
        self._fresh: dict[int, NodePlan] = {}  # of the current epoch, oldest first
        self._others: dict[int, NodePlan] = {}  # the least recently used first
        self._cut: Collection[str] = ()
        self._cut_until = self._used_at = -NEVER
        self._strict_from = NEVER
        self._trial = 0, -NEVER  # the plan that cut links may carry, and until when
        self.heard_at = -NEVER  # the latest news of the current epoch
        self.wanted: dict[str, int] = {}  # an unknown plan that each neighbour has named

    def __getitem__(self, number: int) -> NodePlan:
        return self._fresh.get(number) or self._others.get(number) or self._of_file

    def __contains__(self, number: int) -> bool:
        return not number or number in self._fresh or number in self._others

    def is_live(self, now: float) -> bool:
        """Whether the source has lately proved that it runs. Any neighbour can name a flow."""
        return now < self.heard_at + ATTENTIVE_SECONDS

    def begin_epoch(self, now: float) -> None:
        for plan in list(self._fresh.values()):
            self.add(plan)
        self._fresh.clear()
        self._strict_from = now + _DRAIN_SECONDS

    def add(self, plan: NodePlan, fresh: bool = False) -> None:
        table = self._fresh if fresh else self._others
        table.pop(plan.number, None)
        table[plan.number] = plan
        if len(table) > limits.PLANS:
            del table[next(number for number in table if number != self.newest.number)]

    def follow(self, now: float, plan: NodePlan, cut: Collection[str]) -> None:
        """This is the newest. Nothing more is taken from the neighbours in `cut`."""
        self.newest, self._cut, self._cut_until = plan, cut, now + CUT_SECONDS

    def begin_trial(self, now: float, plan: NodePlan) -> None:
        self._trial = plan.number, now + ATTENTIVE_SECONDS

    def is_cut(self, now: float, neighbour: str) -> bool:
        return neighbour in self._cut and now < self._cut_until

    def knows(self, now: float, neighbour: str, group: Group) -> bool:
        """If not, the packets count as lost, so that their link sends them again."""
        if group.plan in self._fresh:
            self._used_at = now
        elif group.plan not in self:
            self.wanted[neighbour] = group.plan
            return False
        elif group.plan:
            self.add(self._others[group.plan])
        return True

    def check(self, now: float, neighbour: str, group: Group) -> None:
        """What this refuses is not loss, or a liar above could slow an honest link with it."""
        on_trial = group.plan == self._trial[0] and now < self._trial[1]
        if self.is_cut(now, neighbour) and not on_trial:
            raise PeerError(DISPUTED)
        # The source could not tell whether it had sent a stage under a plan of no current epoch.
        gone_at = min(self._used_at + _BUSY_SECONDS, self.heard_at + ATTENTIVE_SECONDS)
        if not (group.kind or group.plan in self._fresh) and self._strict_from <= now <= gone_at:
            raise PeerError("unknown-plan")
