"""Which packets a node lets in: from each upstream, at most that link's quota for each group.

A group stays for as long as one of the upstreams that sent to it can fit it into its budget.
So an upstream that invents groups evicts only those that nobody else has sent to. What
it sent to those still counts against its quota.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from rrnc_net import limits
from rrnc_net.field import Matrix
from rrnc_net.network.model import Network
from rrnc_net.protocol import wire
from rrnc_net.protocol.groups.tombstones import Tombstones
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.scheduler import Job, PacketSource
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.wire import Group, Kind, Packets, PeerError

GROUP_OVERHEAD_BYTES = limits.UPSTREAM_BYTES // limits.UPSTREAM_GROUPS
_SWEEP_INTERVAL_SECONDS = 1.0  # expiry only frees memory, so it need not be prompt


@dataclass(slots=True, eq=False)
class Arrivals:
    """All that a node knows of one group."""

    source: PacketSource
    plan: NodePlan
    quotas: dict[str, int]
    admitted: dict[str, int] = field(default_factory=dict)
    promised: dict[str, int] = field(default_factory=dict)
    forgotten: int = 0  # of those admitted: the packets from before the group was evicted
    fresh: list[tuple[str, Matrix]] = field(default_factory=list)  # not yet taken by the node
    kept: list[tuple[str, Matrix]] = field(default_factory=list)  # all rows, for a witness
    admitted_at: dict[str, float] = field(default_factory=dict)  # the latest from each
    jobs: dict[str, Job] = field(default_factory=dict)  # at a relay, for each receiver
    draws: dict[str, int] = field(default_factory=dict)  # a random byte for each, for rounding
    sent_at: float = -NEVER
    shares: dict[str, tuple[int, int]] = field(default_factory=dict)  # so many, of so many due
    size: int = GROUP_OVERHEAD_BYTES
    holders: set[str] = field(default_factory=set)
    finished: bool = False  # decoded, so that nothing more of it is needed
    first_at: float = NEVER
    heard_at: dict[str, float] = field(default_factory=dict)
    led_at: float = NEVER  # from when the other upstreams trail the first that was complete
    overdue: dict[str, bool] = field(default_factory=dict)  # upstreams that were, and if they are
    due_at: float = NEVER

    def take_fresh(self) -> list[tuple[str, Matrix]]:
        fresh, self.fresh = self.fresh, []
        return fresh

    def vouch(self, coefficients: int) -> None:
        """All rows so far have passed the hash, so a witness needs only their coefficients."""
        self.kept = [(sender, rows[:, :coefficients].copy()) for sender, rows in self.kept]


class Admission:
    """The groups of one kind."""

    def __init__(self, links: FlowLinks, kind: Kind) -> None:
        self._links = links
        self._senders = links.plan.previous_hops(kind)
        self._keeps_rows = kind == Kind.LONG and links.network.version > 1
        self._closed: dict[Group, None] = {}
        self.on_closed: Callable[[Arrivals], None] = lambda _: None
        self.evicted_until = dict.fromkeys(self._senders, -NEVER)  # its latest packet
        # The latest that packets were delivered of a forgotten group that it had sent to.
        self.forwarded_until = dict.fromkeys(self._senders, -NEVER)
        self._groups: dict[Group, Arrivals] = {}
        self._held: dict[str, deque[Arrivals]] = {name: deque() for name in self._senders}
        self._charged = dict.fromkeys(self._senders, 0)
        self._budget = budget(links.network, links.name, kind)
        self._tombstones = Tombstones(self._senders, links.entropy, links.view.rivals)
        self.deadline = NEVER

    def __len__(self) -> int:
        return len(self._groups)

    def __contains__(self, group: Group) -> bool:
        return group in self._groups

    def __iter__(self) -> Iterator[Arrivals]:
        return iter(self._groups.values())

    def close(self, group: Group) -> Arrivals | None:
        """Admit no more of the group, so that what a witness says of it stays true."""
        self._closed[group] = None
        limits.evict_oldest(self._closed, limits.CLOSED_GROUPS)
        if arrivals := self._groups.get(group):
            self.on_closed(arrivals)
        return arrivals

    def latest(self, sender: str, count: int) -> list[Arrivals]:
        return list(islice(reversed(self._held[sender]), count))

    def admit(self, now: float, sender: str, packets: Packets) -> Arrivals:
        """Add to the group's `fresh` rows as many as the quota allows; PeerError if none."""
        group, total, _, rows = packets
        arrivals = self._groups.get(group) or self._begin(now, group)
        quota, before = arrivals.quotas.get(sender, 0), arrivals.admitted.get(sender, 0)
        count = min(len(rows), quota - before)
        if not count or (self._closed and group in self._closed):
            raise PeerError("over-quota")
        if count < len(rows):
            self._links.stats.links[sender].drops["over-quota"] += len(rows) - count
        self._groups[group] = arrivals
        arrivals.admitted[sender], arrivals.admitted_at[sender] = before + count, now
        promised = max(total, before + count, arrivals.promised.get(sender, 0))
        arrivals.promised[sender] = min(promised, quota)
        # Jumbo packets were joined in memory of their own. The others lie in a socket's buffer.
        is_own = count == len(rows) and group.width > self._links.network.row_bytes
        arrivals.fresh.append((sender, rows if is_own else rows[:count].copy()))
        if self._keeps_rows:
            arrivals.kept.append(arrivals.fresh[-1])
        self._charge(now, sender, arrivals, count * group.width)
        if not arrivals.holders:  # these packets have evicted their own group
            raise PeerError("over-quota")
        self.deadline = min(self.deadline, arrivals.source.expires)
        return arrivals

    def sweep(self, now: float) -> None:
        """Forget the groups that have expired."""
        if now < self.deadline:
            return
        for sender, held in self._held.items():
            while held and held[0].source.expires <= now:
                self._release_oldest(sender)
        self.deadline = now + _SWEEP_INTERVAL_SECONDS if self._groups else NEVER

    def _begin(self, now: float, group: Group) -> Arrivals:
        frame = self._links.node.slicing.frame_bytes(group)
        plan = self._links.plans[group.plan]
        source = PacketSource(group, None, now + limits.GROUP_SECONDS, frame, plan.trial)
        quotas = plan.quotas_of(group, self._senders)
        earlier = self._tombstones.admitted(group)
        return Arrivals(source, plan, quotas, earlier, dict(earlier), sum(earlier.values()))

    def _charge(self, now: float, sender: str, arrivals: Arrivals, size: int) -> None:
        if sender not in arrivals.holders:
            arrivals.holders.add(sender)
            self._held[sender].append(arrivals)
            self._charged[sender] += arrivals.size
        arrivals.size += size
        holders = sorted(arrivals.holders)
        for holder in holders:
            self._charged[holder] += size
        most = max(self._budget * self._links.memory_share(now), limits.LEAST_FLOW_BYTES)
        for holder in holders:
            while self._charged[holder] > most:
                oldest = self._release_oldest(holder)
                if not oldest.holders:
                    self._tombstones.record(oldest.source.group, oldest.admitted)

    def _release_oldest(self, sender: str) -> Arrivals:
        arrivals = self._held[sender].popleft()
        self._charged[sender] -= arrivals.size
        arrivals.holders.remove(sender)
        if not arrivals.holders:
            del self._groups[arrivals.source.group]
            arrivals.source.mixer = None
            arrivals.fresh.clear()
            arrivals.kept.clear()
            acked_at = max((job.acked_at for job in arrivals.jobs.values()), default=-NEVER)
            for name, at in arrivals.admitted_at.items():
                self.evicted_until[name] = max(self.evicted_until[name], at)
                self.forwarded_until[name] = max(self.forwarded_until[name], acked_at)
        return arrivals


def budget(network: Network, name: str, kind: Kind) -> int:
    """The bytes that a node holds of one flow, for each neighbour that sends it this kind."""
    senders = network.downstreams(name) if kind == Kind.SHORT_UP else network.upstreams(name)
    share = min(limits.UPSTREAM_BYTES, limits.ALL_UPSTREAMS_BYTES // max(1, len(senders)))
    if kind != Kind.LONG:
        return min(share, limits.SHORT_UPSTREAM_BYTES)
    # Never less than the largest stage needs.
    return max(share, 2 * wire.stage_limit(network.generation_size) * network.row_bytes)
