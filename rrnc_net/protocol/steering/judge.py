"""The source's audits: when to hold one, how long to wait for it, and what to make of it."""

from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from math import ceil
from statistics import median_low
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.coding.hashing import POINT_BYTES, hash_rows
from rrnc_net.coding.mixing import random_matrix
from rrnc_net.field import Matrix
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.scheduler import Job
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.steering import messages
from rrnc_net.protocol.steering.agent import Agent
from rrnc_net.protocol.steering.audit import Answer, Audit, Finding
from rrnc_net.protocol.steering.disputes import Disputes, Evidence
from rrnc_net.protocol.steering.leads import Lead, Leads
from rrnc_net.protocol.steering.messages import CHECK_BYTES, Report, Request
from rrnc_net.protocol.steering.witness import Testimony, output
from rrnc_net.protocol.wire import ALL_SINKS, Group, PeerError

_INITIAL_RTT_SECONDS = 0.3  # about RFC 9002's kInitialRtt
_MIN_TIMEOUT_SECONDS = 0.15  # a few retries of a courier
_LATE_GAIN = 4  # of the median answer's time; so a liar cannot stretch the timeout
_MAX_LATENESS_SECONDS, _LATENESS_GAIN = 2.0, 1.5  # of one node, when a verdict hangs on its answer
_ROUNDS = 2  # the first by one way, and the second by all
_SLOW_SHARE, _SLOW_PACKETS = 0.6, 3  # less than this of its due, and so many fewer, is slow
_SLOW_CEILING_SHARE = 0.5  # of its load; if it is slow even then, it is cut
_SLOW_AUDITS = 2  # in a row; a queue that is being drained explains one
_SAMPLE_SLACK_SECONDS = 5.0  # by which a relay may have got a group before it was sampled
_DRAINING_SECONDS = 5.0  # a second of overload at four times the rate, and an audit
_EXCUSE_SECONDS = 30.0  # a node is excused once in so long for a restart, or a fallen rate
_FOR_EVER_MS = 1 << 40


class Stage(NamedTuple):
    """What the source keeps of one, in case it is audited."""

    group: Group
    plan: NodePlan
    message: Matrix
    sent_at: float
    volume: int
    jobs: Mapping[str, Job]


class Judge:
    """`order` gives the epoch and a new serial. `load` is the part of its rate that a link is asked
    for, and that in bytes a second."""

    def __init__(
        self,
        links: FlowLinks,
        agent: Agent,
        disputes: Disputes,
        order: Callable[[], tuple[bytes, int]],
        load: Callable[[Edge, NodePlan], tuple[float, float]],
    ) -> None:
        self._links, self._agent, self._disputes = links, agent, disputes
        self._order, self._load = order, load
        self.audit: Audit | None = None
        self.rtt = RttEstimator(_INITIAL_RTT_SECONDS)
        self.volume = 0  # of all stages, as nodes count what they hold
        self.transfers: list[TransferKeys] = []
        self.issued_at: dict[int, float] = {}  # of the plans under which all stages are known
        self.absent: set[str] = set()  # did not answer last time, and so is not waited for
        self._asked_at: dict[int, float] = {}  # of the latest audits, by serial
        self._lateness: dict[str, float] = {}  # how long each node last took to answer
        self._woke_at: dict[str, float] = {}  # by their own word
        self._fell_at: dict[Edge, float] = {}
        self.all_awake_at = -NEVER  # no earlier stage is worth an audit
        self._plan = links.plan  # of the audit
        self._slow: Counter[Edge] = Counter()
        self._left_out: dict[str, Edge] = {}  # at each node that is short of rank
        self._volumes: deque[tuple[float, int]] = deque(maxlen=64)
        self.tried: list[Edge] = []  # the links of the latest trial
        self.leads = Leads(links.network)

    @property
    def timeout(self) -> float:
        return _MIN_TIMEOUT_SECONDS + 1.5 * self.rtt.smoothed

    def patience(self, nodes: Iterable[str]) -> float:
        """The timeout follows the median, and would never hear a node that is much further away."""
        lateness = max((self._lateness.get(name, 0.0) for name in nodes), default=0.0)
        return max(2 * self.timeout, _LATENESS_GAIN * min(lateness, _MAX_LATENESS_SECONDS))

    def begin(self, now: float, stage: Stage) -> None:
        point = random_matrix(self._links.entropy, 1, POINT_BYTES)
        check = point.tobytes() + hash_rows(stage.message, point)[:, :CHECK_BYTES].tobytes()
        self._open(now, stage.group, stage.plan, check, stage.sent_at, stage.volume, stage.jobs)

    def on_rate(self, now: float, edge: Edge, before: int, rate: int) -> None:
        """A link whose rate has fallen has a backlog to work off, and is slow meanwhile."""
        if 2 * rate < before and now > self._fell_at.get(edge, -NEVER) + _EXCUSE_SECONDS:
            self._fell_at[edge] = now

    def on_report(self, now: float, origin: str, report: Report) -> None:
        self.absent.discard(origin)
        if report.request in self._asked_at:
            self._lateness[origin] = now - self._asked_at[report.request]
        audit, network = self.audit, self._links.network
        if not (audit and report.testimony and report.request >= audit.request.serial):
            audit = None
        upstreams = network.upstreams(origin)
        for sender, sample in zip(upstreams, report.samples, strict=False):
            with suppress(PeerError):
                group = messages.unpack_group(sample, self._links.flow)
                self._check_sample(Lead((sender, origin), group, audit.asked_at if audit else None))
        if audit is None:
            return
        testimony = Testimony.read(report.testimony, upstreams, network.downstreams(origin))
        audit.answers.setdefault(origin, Answer(testimony, now, report.request))
        if not audit.is_awake(origin):
            if now > self._woke_at.get(origin, -NEVER) + _EXCUSE_SECONDS:
                self._woke_at[origin] = now - min(testimony.awake_ms / 1000, now - audit.since)
                self.all_awake_at = max(self.all_awake_at, self._woke_at[origin])
            if audit.since < self._woke_at[origin]:
                audit.excused.add(origin)
        if not audit.awaited() - self.absent:
            if audit.rounds == 1:
                usual = median_low(one.came_at for one in audit.answers.values() if one.serial)
                self.rtt.update(min(now - audit.asked_at, _LATE_GAIN * (usual - audit.asked_at)))
            audit.deadline = now

    def poll(self, now: float, routes: Collection[int]) -> bool | None:
        """True if a dispute has changed; False if a genuine stage's audit has found nothing.

        A sink that is not among the `routes` has left the transfer, and keeps none of its packets.
        While it waits its turn, it does keep those of a trial.
        """
        audit = self.audit
        if audit is None or now < audit.deadline:
            return None
        if not self._plan.trial:
            sinks = enumerate(self._links.network.sinks)
            audit.excused |= {sink for route, sink in sinks if route not in routes}
        findings = list(audit.findings(self.volume))
        silent = audit.awaited()
        decisive = self._plan.trial or any(one.evidence is Evidence.SILENT for one in findings)
        if audit.rounds < _ROUNDS and (silent - self.absent or (silent and decisive)):
            numbers = sorted(map(self._agent.flood.codec.node_numbers.__getitem__, silent))
            self._agent.flood.send(audit.request._replace(serial=self._order()[1], nodes=numbers))
            audit.rounds += 1
            audit.deadline = now + self.patience(silent if decisive else ())
            self.absent -= silent
            sure = [one for one in findings if one.evidence not in (None, Evidence.SILENT)]
            return (not self._plan.trial and self._rule(now, sure)) or None
        self.audit, self.absent = None, self.absent | silent
        if self._plan.trial:
            return self._end_trial(now, findings)
        if audit.request.check:
            return self._rule(now, findings) or self._weigh(now, audit)
        # A relay may have forgotten what a known liar sent it.
        victims = {receiver for _, receiver in self._disputes.open}
        findings = [
            one
            for one in findings
            if one.evidence is not Evidence.SILENT or one.edge[0] not in victims
        ]
        news = self._rule(now, findings)
        self.leads.on_result(news, now + self.timeout)
        return news or None

    def _open(
        self,
        now: float,
        group: Group,
        plan: NodePlan,
        check: bytes,
        since: float,
        volume: int,
        jobs: Mapping[str, Job],
    ) -> Audit:
        links = self._links
        request = Request(*self._order(), [], messages.pack_group(group), check)
        self._agent.flood.send(request)
        self._agent.wake_links(now)
        self._asked_at[request.serial] = now
        limits.evict_oldest(self._asked_at, limits.PLANS)
        quotas = plan.all_quotas(group)
        audit = Audit(links.network, group, quotas, since, volume, request, now, now + self.timeout)
        outputs = {name: output(now, jobs.get(name)) for name in links.plan.downstreams}
        audit.answers[links.name] = Answer(Testimony(0, _FOR_EVER_MS, {}, outputs), now, 0)
        self.audit, self._plan = audit, plan
        return audit

    def _check_sample(self, lead: Lead) -> None:
        edge, group, _ = lead
        known = group.plan in self.issued_at and group.plan in self._links.plans
        in_range = group.route == ALL_SINKS or group.route < len(self._links.network.sinks)
        if not (known and in_range) or edge in self._disputes.open:
            return
        genuine = any(keys.made(group) for keys in self.transfers)
        if not genuine and edge in self._links.plans[group.plan].all_quotas(group):
            self.leads.add(lead)

    def follow_lead(self, now: float) -> None:
        """Ask every node of a group that a sample showed, to find where it first appeared."""
        edge, group, asked_at = self.leads.take()
        if group.plan in self.issued_at and group.plan in self._links.plans:
            seen_at = now if asked_at is None else asked_at
            since = max(self.issued_at[group.plan], seen_at - _SAMPLE_SLACK_SECONDS)
            plan = self._links.plans[group.plan]
            audit = self._open(now, group, plan, b"", since, self._volume_at(since), {})
            audit.claim = None if asked_at is None else edge

    def _volume_at(self, time: float) -> int:
        return max((volume for at, volume in self._volumes if at <= time), default=0)

    def note_stage(self, now: float, size: int) -> None:
        if not self._volumes or now > self._volumes[-1][0] + _SAMPLE_SLACK_SECONDS / 16:
            self._volumes.append((now, self.volume))
        self.volume += ceil(size / self._links.memory_share(now))

    def _rule(self, now: float, findings: list[Finding]) -> bool:
        news = False
        for edge, evidence, share, lacking in findings:
            if evidence:
                news |= self._disputes.add(now, edge, evidence)
                continue
            overload, rate = self._load(edge, self._plan)
            slow = share * max(1.0, overload) < _SLOW_SHARE and lacking >= _SLOW_PACKETS
            slow &= now > self._fell_at.get(edge, -NEVER) + _DRAINING_SECONDS
            self._slow[edge] = self._slow[edge] + 1 if slow else 0
            if self._slow[edge] >= _SLOW_AUDITS:
                again, ceiling = edge in self._disputes.open, _SLOW_CEILING_SHARE * rate
                news |= self._disputes.add(now, edge, Evidence.SLOW, 0.0 if again else ceiling)
        return news

    @property
    def suspicious(self) -> bool:
        """The last audit saw something that another may confirm."""
        return any(0 < count < _SLOW_AUDITS for count in self._slow.values())

    def _weigh(self, now: float, audit: Audit) -> bool:
        """When no link explains a lack of rank, leave the suspects out, one after another."""
        if (node := audit.short_of_rank()) is None:
            return False
        edges = sorted(edge for edge in audit.quotas if edge[1] == node)
        last = self._left_out.get(node)
        if last in edges and last in self._disputes.open:  # the stage is older than that
            return False
        later = [edge for edge in edges if last and edge > last]
        known = self._disputes.open.get(last) if last else None
        if last and later and known and known.evidence is Evidence.REDUNDANT:
            self._disputes.lift(now, last)  # after a whole round, more than one has to go
        self._left_out[node] = (later or edges)[0]
        return self._disputes.add(now, self._left_out[node], Evidence.REDUNDANT)

    def _end_trial(self, now: float, findings: list[Finding]) -> bool:
        passed = [
            edge
            for edge, evidence, share, lacking in findings
            if edge in self.tried and not evidence and share > _SLOW_SHARE
        ]
        for edge in passed:
            self._disputes.lift(now, edge)
        on_the_way = [one for one in findings if one.evidence and one.edge not in self.tried]
        return self._rule(now, on_the_way) or bool(passed)
