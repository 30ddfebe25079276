"""The source's side of steering: it gathers the rates, has stages audited, and signs plans."""

from collections.abc import Collection, Generator
from math import ceil, inf
from random import Random

from rrnc_net import limits
from rrnc_net.coding.mixing import Encoder, random_matrix
from rrnc_net.network.planner import trial_flow
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.groups.admission import GROUP_OVERHEAD_BYTES
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.scheduler import PacketSource
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.plans import CUT_SECONDS
from rrnc_net.protocol.steering.agent import UNMEASURED, Agent, changed
from rrnc_net.protocol.steering.disputes import Disputes
from rrnc_net.protocol.steering.judge import Judge, Stage
from rrnc_net.protocol.steering.jumbo import JumboPolicy
from rrnc_net.protocol.steering.messages import (
    EPOCH_BYTES,
    NONCE_BYTES,
    RATE_UNIT_BYTES,
    Report,
    Request,
    SignedPlan,
)
from rrnc_net.protocol.steering.routing import Routes, route
from rrnc_net.protocol.wire import NAME_BYTES, Group, Kind, PeerError

_PLAN_INTERVAL_SECONDS = 0.2  # lets reports gather
# On average between two plans, whatever a liar reports, so that none is forgotten while in use.
_PLAN_SECONDS, _PLAN_BURST_SECONDS = 1.0, 4.0
_CEILING_GAIN = 1.25  # of the pace, in a plan; so that not every new estimate needs another plan
_STEPS_AT_ONCE = 8  # of planning; about 2 ms for 100 nodes
_ROUTINE_AUDIT_SECONDS = 4.0
# After an audit that found nothing, trouble draws the next one only so much later, doubling.
_MIN_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 0.25, 2.0
_MAX_RIPENING_SECONDS = 1.0  # of a stage after its answer; a sink can inflate the round trip
_SURVEY_SECONDS = 1.0  # between requests, while there is no stage to audit
_OWN_RATES_SECONDS = 0.02  # between looks at them; polls come far more often
_STARTING_SERIALS = 4  # until then, nodes that have not reported are asked by name
_TRIAL_PACKETS, _TRIAL_PAYLOAD_BYTES, _TRIAL_LINKS = 64, 32, 16
_MAX_TRANSIT_SECONDS = 3.0  # of a trial; no audit runs meanwhile, and a liar can claim any rate


class Steerer:
    """Its plans lead to these `sinks` alone."""

    def __init__(self, links: FlowLinks, agent: Agent, sinks: Collection[str]) -> None:
        self._links, self._agent, network = links, agent, links.network
        agent.on_report = self._on_report
        self._epoch, self._serial = links.entropy(EPOCH_BYTES), 0
        self._disputes = Disputes(links.stats)
        self._judge = Judge(links, agent, self._disputes, self._order, self._load)
        self.plan = links.plan
        # A tunnel's programs would wait for the longer generations.
        self._jumbo = JumboPolicy(network, links.node.slicing, enabled=not links.view.is_tunnel)
        self.rates = [self.plan.bytes_per_second(index) for index in range(len(network.sinks))]
        self.cuts: list[list[Edge]] = [[] for _ in network.sinks]
        self._routes = self._wanted = sorted(map(network.sinks.index, sinks))
        self._paid_until = -NEVER  # for plans that no dispute has called for
        self.turns = 0  # how often a plan has changed so much that earlier feedback is void
        self._turned_at = -NEVER
        self._reported: dict[Edge, int] = {}
        self._own_rates: list[int] = []
        self._orders: dict[str, tuple[int, int]] = {}  # of each node's newest report
        self._nonces: dict[str, bytes] = {}
        self._echoed: dict[str, bytes] = {}
        self._cut: list[Edge] = []
        self._planning: Generator[None, None, Routes] | None = None
        self._stale = self._disputed = self._turning = False
        self._planned_at = self._issued_at = self._asked_at = self._audited_at = -NEVER
        self._first_plan_at = NEVER
        self._pause = self._read_own_at = 0.0
        self._next_audit: tuple[float, Stage] | None = None  # when, and of what

    @property
    def searching(self) -> bool:
        """Whether audits may soon lead to a better plan."""
        return self._pause < _MAX_PAUSE_SECONDS and not any(self.cuts)

    @property
    def _pace(self) -> float:
        return min(self.rates[route] for route in self._routes)

    @property
    def slices(self) -> int:
        """The most for the packets of a new generation."""
        return self._jumbo.slices if self.plan.jumbo else 1

    def give_up_jumbo(self, now: float) -> None:
        """A jumbo generation is not getting through. A plan without them follows at once."""
        if self._jumbo.choose(now, self.plan.flows):
            self._jumbo.give_up(now)
            self._stale, self._planned_at, self._paid_until = True, -NEVER, -NEVER

    def begin_transfer(self, keys: TransferKeys) -> None:
        judge = self._judge
        if len(judge.transfers) == limits.AUDITED_TRANSFERS:  # so a new plan has to follow
            judge.transfers, judge.issued_at, self._stale = [], {}, True
        judge.transfers.append(keys)

    def forget_audit(self) -> None:
        """A run begins. The nodes may have forgotten the last one's stages."""
        self._judge.audit = self._next_audit = None

    def on_stage(self, now: float, group: Group) -> int:
        """Returns the volume for its `Stage`."""
        volume = self._judge.volume
        self._judge.note_stage(now, group.size * group.width + GROUP_OVERHEAD_BYTES)
        return volume

    def on_outcome(self, now: float, stage: Stage, rtt: float, trouble: bool, alarm: bool) -> bool:
        """A stage has been answered, or has timed out. Returns whether it will be audited.

        That closes it at every node, so it first gets a whole round trip. An `alarm` is trouble
        after a time without.
        """
        self._pause = 0.0 if alarm else self._pause
        trouble = trouble or self._judge.suspicious
        due_at = self._audited_at + (self._pause if trouble else _ROUTINE_AUDIT_SECONDS)
        auditing = self._judge.audit and self._judge.audit.request.check
        is_free = not (auditing or self._next_audit or self._disputed or self._turning)
        is_recent = stage.sent_at >= max(self._turned_at, self._judge.all_awake_at)
        if not (is_free and is_recent and now >= due_at):
            return False
        self._next_audit = min(stage.sent_at + rtt, now + _MAX_RIPENING_SECONDS), stage
        return True

    def poll(self, now: float, routes: list[int]) -> float:
        """`routes` are those of the sinks that a transfer is under way to."""
        judge, self._links.plans.heard_at = self._judge, now
        if routes and routes != self._routes:
            self._routes, self._stale = routes, True
        if (news := judge.poll(now, routes)) is not None:
            self._disputed |= news
            longer = min(max(2 * self._pause, _MIN_PAUSE_SECONDS), _MAX_PAUSE_SECONDS)
            self._pause, self._audited_at = 0.0 if news else longer, now
        self._read_own_rates(now)
        deadlines = [self._survey(now), self._plan(now)]
        if routes:
            deadlines.append(self._try_links(now))
        return min(self._begin_audit(now), *deadlines)

    def _begin_audit(self, now: float) -> float:
        """Genuine stages go first, or a liar could keep all audits on its inventions."""
        judge = self._judge
        if not judge.audit and self._next_audit and now >= self._next_audit[0]:
            judge.begin(now, self._next_audit[1])
            self._next_audit, self._asked_at = None, now
        if not judge.audit and now >= judge.leads.due_at:
            judge.follow_lead(now)
        if judge.audit:
            return judge.audit.deadline
        return min(judge.leads.due_at, self._next_audit[0] if self._next_audit else NEVER)

    def _order(self) -> tuple[bytes, int]:
        self._serial += 1
        return self._epoch, self._serial

    def _load(self, edge: Edge, plan: NodePlan) -> tuple[float, float]:
        rate = self._reported.get(edge, 0) * RATE_UNIT_BYTES
        slots = max(plan.flows[route].get(edge, 0) for route in self._routes)
        asked = slots / limits.QUOTA_SLOTS * self._pace
        return (asked / rate if rate else inf, asked) if asked < inf else (1.0, 0.0)

    def _on_report(self, now: float, origin: str, report: Report) -> None:
        downstreams = self._links.network.downstreams(origin)
        if report.epoch != self._epoch:
            raise PeerError("stale-session")
        if len(report.rates) != len(downstreams) or len(report.nonce) not in (0, NONCE_BYTES):
            raise PeerError("malformed")
        self._judge.on_report(now, origin, report)
        if (order := (report.heard, report.counter)) > self._orders.get(origin, (0, 0)):
            self._orders[origin], self._nonces[origin], self._stale = order, report.nonce, True
            self._take_rates(now, origin, report.rates)
            self._take_slices(now, origin, report.slices)
        if len(self._orders) == len(self._links.network.nodes) - 1 and self._first_plan_at > now:
            self._judge.rtt.update(now - self._asked_at)
            self._first_plan_at = now

    def _read_own_rates(self, now: float) -> None:
        if now < self._read_own_at:
            return
        rates, self._read_own_at = self._agent.rates(now), now + _OWN_RATES_SECONDS
        if not self._own_rates or any(map(changed, rates, self._own_rates)):
            self._own_rates, self._stale = rates, True
            self._take_rates(now, self._links.name, rates)
        self._take_slices(now, self._links.name, self._agent.slices(rates))

    def _take_slices(self, now: float, sender: str, slices: bytes) -> None:
        if self._jumbo.take_report(sender, slices):
            self._stale |= self._jumbo.choose(now, self.plan.flows) != self.plan.jumbo

    def _take_rates(self, now: float, sender: str, rates: list[int]) -> None:
        for receiver, rate in zip(self._links.network.downstreams(sender), rates, strict=True):
            edge = sender, receiver
            self._judge.on_rate(now, edge, self._reported.get(edge, 0), rate)
            self._reported[edge] = rate

    def _survey(self, now: float) -> float:
        """Ask for the rates alone, at the start and while nothing gives cause for an audit."""
        missing: set[str] = set()
        if self._serial < _STARTING_SERIALS:
            missing = self._links.network.nodes.keys() - self._orders.keys() - {self._links.name}
        pause = _SURVEY_SECONDS if missing else 2 * _ROUTINE_AUDIT_SECONDS
        if now >= self._asked_at + pause and not self._judge.audit:
            numbers = self._agent.flood.codec.node_numbers
            nodes = sorted(numbers[name] for name in missing) if self._serial else []
            self._agent.flood.send(Request(*self._order(), nodes, b"", b""))
            self._agent.wake_links(now)
            self._asked_at = now
            self._first_plan_at = min(self._first_plan_at, now + self._judge.timeout)
        return NEVER if self._judge.audit else self._asked_at + pause

    def _plan(self, now: float) -> float:
        renew_at = self._issued_at + CUT_SECONDS / 2 if self._cut else NEVER
        if self._planning is None:
            due_at = max(self._planned_at + _PLAN_INTERVAL_SECONDS, self._first_plan_at)
            due_at = max(due_at, self._paid_until)
            due_at = now if self._disputed else min(due_at if self._stale else NEVER, renew_at)
            if now < due_at:
                return due_at
            self._turning, self._stale, self._disputed = self._disputed, False, False
            facts = dict(self._reported), dict(self._disputes.open), self.plan.flows
            keep = bool(self.plan.number) and not self._turning
            self._planning = route(self._links.network, *facts, self._wanted, self._routes, keep)
        try:
            for _ in range(_STEPS_AT_ONCE):
                next(self._planning)
        except StopIteration as end:
            self._planning, self._planned_at = None, now
            self._adopt(now, end.value, renew=now >= renew_at)
        return now

    def _adopt(self, now: float, routes: Routes, renew: bool) -> None:
        used = {edge for flow in routes.flows for edge in flow}
        cut = [edge for edge in self._disputes.cut if edge not in used]
        nonces = {name: nonce for name, nonce in self._nonces.items() if nonce}
        unechoed = not nonces.items() <= self._echoed.items()
        first = not self.plan.number
        pace = min(routes.rates[route] for route in self._routes)
        renew |= not pace <= self.plan.bytes_per_second(0) <= _CEILING_GAIN**2 * pace
        jumbo = self._jumbo.choose(now, routes.flows)
        renew |= jumbo != self.plan.jumbo
        if routes.changed or not self._judge.issued_at or renew or unechoed or cut != self._cut:
            codec = self._agent.flood.codec
            flows = list(map(codec.pack_flow, routes.flows))
            links = [codec.link_numbers[edge] for edge in cut]
            ceiling = ceil(_CEILING_GAIN * pace / RATE_UNIT_BYTES) if pace < inf else 0
            echoes = codec.pack_nonces(nonces.items())
            signed = SignedPlan(*self._order(), False, flows, links, echoes, ceiling, jumbo)
            self._issued_at = now
            if not self._turning:
                self._paid_until = max(self._paid_until, now - _PLAN_BURST_SECONDS) + _PLAN_SECONDS
            if (plan := self._agent.issue(now, signed)) is None:
                self._turning = False
                return
            self.plan, self._cut, self._echoed = plan, cut, nonces
            issued_at = self._judge.issued_at | {plan.number: now}
            self._judge.issued_at = {n: at for n, at in issued_at.items() if n in self._links.plans}
        if first or (self._turning and routes.changed):
            self.turns, self._turned_at = self.turns + 1, -NEVER if first else now
        elif routes.rescued:  # earlier stages stay open to audits, or a liar could evade those
            self.turns += 1
        self.rates, self.cuts, self._turning = list(routes.rates), list(routes.cuts), False
        self._links.stats.planned_rate = self._pace if self._pace < inf else 0.0

    def _try_links(self, now: float) -> float:
        """Probation: a stage of noise goes to each link whose term is over, and no further."""
        if self._judge.audit or self._next_audit:
            return NEVER
        # Many liars that pass their trials could otherwise take turns for ever.
        if not (self._pause or any(self.cuts)):
            return NEVER
        for edge in self._disputes.due(now):
            if self._disputes.open[edge].ceiling:
                self._disputes.relax(now, edge, self._reported.get(edge, 0) * RATE_UNIT_BYTES)
                self._stale = True
        if due := self._disputes.due(now)[:_TRIAL_LINKS]:
            self._begin_trial(now, due)
        return now if due else self._disputes.deadline

    def _begin_trial(self, now: float, due: list[Edge]) -> None:
        links, codec, cut = self._links, self._agent.flood.codec, set(self._disputes.cut)
        usable = [edge for edge in codec.links if edge not in cut and self._reported.get(edge, 1)]
        flow = trial_flow(usable, links.name, due, Random(links.entropy(8)))
        for edge in due:
            (self._disputes.extend if edge in flow else self._disputes.postpone)(now, edge)
        if not (tried := [edge for edge in due if edge in flow]):
            return
        order = SignedPlan(*self._order(), True, [codec.pack_flow(flow)], [], b"")
        plan = self._agent.issue(now, order)
        if plan is None:
            return
        noise = random_matrix(links.entropy, links.network.generation_size, _TRIAL_PAYLOAD_BYTES)
        name, width = links.entropy(NAME_BYTES), sum(noise.shape)
        group = Group(Kind.LONG, 0, _TRIAL_PACKETS, 0, name, width, 2, plan.number, links.flow)
        encoder = Encoder(noise, links.entropy)
        source = PacketSource(group, encoder, now + limits.GROUP_SECONDS, is_trial=True)
        quotas = plan.quotas_of(group, plan.downstreams)
        jobs = {to: links.senders[to].send(source, count) for to, count in quotas.items()}
        self._judge.tried = tried
        stage = Stage(group, plan, noise, now, self.on_stage(now, group), jobs)
        patience = self._judge.patience(sender for sender, _ in plan.flows[0])
        self._next_audit = now + max(patience, self._transit_seconds(plan, group)), stage

    def _transit_seconds(self, plan: NodePlan, group: Group) -> float:
        """A trial on slow links outlasts the patience that a fast network has taught."""
        quotas = plan.all_quotas(group).items()
        known = [(n, rate) for e, n in quotas if (rate := self._reported.get(e, 0)) > UNMEASURED]
        seconds = sum(n * group.frame_bytes / (rate * RATE_UNIT_BYTES) for n, rate in known)
        return min(seconds, _MAX_TRANSIT_SECONDS)
