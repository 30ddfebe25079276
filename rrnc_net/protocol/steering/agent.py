"""Every node's part in steering: it takes plans, answers requests, and reports its links' rates.

A node follows a new epoch only once a plan echoes the nonce that the node has reported, and then
draws another. So no recording can pass for the source's newest word, and no clock is needed.
"""

from collections.abc import Callable

from rrnc_net import limits
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.plan import NodePlan
from rrnc_net.protocol.plans import ATTENTIVE_SECONDS
from rrnc_net.protocol.steering import messages
from rrnc_net.protocol.steering.flood import Flood
from rrnc_net.protocol.steering.messages import (
    NONCE_BYTES,
    RATE_UNIT_BYTES,
    Envelope,
    Message,
    Report,
    Request,
    SignedPlan,
    Want,
)
from rrnc_net.protocol.steering.witness import Testimony, Witness
from rrnc_net.protocol.wire import PeerError

DOWN, UNMEASURED = 0, 1  # in place of a link's rate
LOCAL = 100_000_000  # within one host

_CHECK_SECONDS = 0.1  # between looks at the rates, and between two wants of a plan
_ALARM_SECONDS = 0.5  # after its last samples, a sink shows an invented group unasked
_OVERTAKEN_SERIALS = limits.PLANS - 1  # a plan or request that is further behind is a replay
_CHANGE_GAIN = 1.07  # of a rate, that is worth a report; above the estimate's noise


class Agent:
    def __init__(self, links: FlowLinks) -> None:
        self._links = links
        self.flood, self.witness = Flood(links, self._handle, self._is_news), Witness(links)
        self.on_report: Callable[[float, str, Report], None] = lambda *_: None
        self.on_envelope: Callable[[float, str, Envelope], None] = lambda *_: None
        self._signed: dict[int, bytes] = {}  # the plans, for a neighbour that lacks one
        self._epoch = self._asker = b""  # the one that it follows, and the one that it reports to
        self._nonce = links.entropy(NONCE_BYTES)
        self._serial = self._followed = self._heard = self._counter = 0
        self._reported: list[int] = []
        self._reported_slices = b""
        self._heard_at, self._check_at, self._alarm_at = -NEVER, 0.0, 0.0
        self._ever_cut: set[int] = set()
        self.narrowed_at = -NEVER  # when a plan last cut a link for the first time in its epoch

    def rates(self, now: float) -> list[int]:
        """What the flow can have of the link to each downstream."""
        return [self._rate(now, name) for name in self._links.plan.downstreams]

    def slices(self, rates: list[int]) -> bytes:
        """For a packet to each downstream, at these `rates`."""
        senders = (self._links.senders[name] for name in self._links.plan.downstreams)
        pairs = zip(senders, rates, strict=True)
        counts = [sender.slice_limit.slices(rate * RATE_UNIT_BYTES) for sender, rate in pairs]
        return bytes(counts) if max(counts, default=1) > 1 else b""

    def testify(self, now: float, request: Request) -> Testimony:
        group = messages.unpack_group(request.group, self._links.flow)
        return self.witness.testify(now, group, request.check)

    def issue(self, now: float, plan: SignedPlan) -> NodePlan | None:
        """The source's own. None if it is too large to send."""
        data = self.flood.send(plan)
        if len(data) > limits.STEERING_MESSAGE_BYTES:
            return None
        self._epoch = plan.epoch
        return self._take_plan(now, plan, data)

    def poll(self, now: float) -> float:
        attentive, wanted = now < self._heard_at + ATTENTIVE_SECONDS, self._links.plans.wanted
        if now >= self._check_at and (attentive or wanted):
            self._check_at = now + _CHECK_SECONDS
            while wanted:
                neighbour, number = wanted.popitem()
                if number not in self._links.plans:
                    self.flood.send(Want(number), neighbour)
            alarm = now >= self._alarm_at and self.witness.has_refused(now)
            if attentive and (alarm or self._has_changed(self.rates(now))):
                self._report(now, None)
        return self._check_at if attentive or wanted else NEVER

    def wake_links(self, now: float) -> None:
        """Try the links that are down, since no traffic will, and those that no flow has used."""
        for name in self._links.plan.downstreams:
            sender = self._links.senders[name]
            if not sender.measured or self._rate(now, name) <= UNMEASURED:
                sender.measure(now)

    def _rate(self, now: float, name: str) -> int:
        sender = self._links.senders[name]
        if not (sender.responsive and self._links.stats.links[name].address):
            return DOWN
        if sender.capacity is None:
            return LOCAL
        share = sender.lanes.share(now, self._links.lanes[name], sender.capacity.rate)
        return UNMEASURED + round(share / RATE_UNIT_BYTES)

    def _has_changed(self, rates: list[int]) -> bool:
        return (
            any(map(changed, rates, self._reported)) or self.slices(rates) != self._reported_slices
        )

    def _is_news(self, message: Message) -> bool:
        if not isinstance(message, SignedPlan | Request):
            return False
        return message.epoch == self._epoch and message.serial > self._serial

    def _is_overtaken(self, order: SignedPlan | Request) -> bool:
        return order.epoch == self._epoch and order.serial < self._serial - _OVERTAKEN_SERIALS

    def _handle(self, now: float, origin: str, message: Message, data: bytes) -> None:
        match message:
            case SignedPlan():
                self._hear(now, message)
                self._take_plan(now, message, data)
            case Request() if self._is_overtaken(message):
                raise PeerError("replayed")
            case Request():
                self._hear(now, message)
                self.wake_links(now)
                if (
                    not message.nodes
                    or self.flood.codec.node_numbers[self._links.name] in message.nodes
                ):
                    self._report(now, message)
            case Report():
                self.on_report(now, origin, message)
            case Envelope():
                self.on_envelope(now, origin, message)
            case Want(number) if number in self._signed:
                self.flood.carry(origin, self._signed[number], (origin,))

    def _hear(self, now: float, order: SignedPlan | Request) -> None:
        name = self._links.name
        if isinstance(order, SignedPlan) and self.flood.codec.echoes(order, name, self._nonce):
            self._epoch, self._serial, self._followed = order.epoch, 0, 0
            self._nonce = self._links.entropy(NONCE_BYTES)
            self._links.plans.begin_epoch(now)
            self._ever_cut.clear()
        if self._is_news(order):
            self._serial, self._links.plans.heard_at = order.serial, now
        if order.epoch != self._asker:
            self._asker, self._heard = order.epoch, 0
        self._heard, self._heard_at = max(self._heard, order.serial), now
        self._reported = self._reported or [-1] * len(self._links.plan.downstreams)

    def _take_plan(self, now: float, signed: SignedPlan, data: bytes) -> NodePlan:
        links, codec = self._links, self.flood.codec
        number = messages.plan_number(*signed[:2])
        # A replay must not push the plans that are in use out of the table.
        fresh = signed.epoch == self._epoch and not self._is_overtaken(signed)
        if any(link >= len(codec.links) for link in signed.cut):
            raise PeerError("out-of-range")
        whole = codec.plan(number, signed.trial, tuple(signed.flows), signed.ceiling, signed.jumbo)
        plan = NodePlan(whole, links.name)
        links.plans.add(plan, fresh)
        self._signed[number] = data
        for old in [old for old in self._signed if old not in links.plans]:
            self.flood.forget(self._signed.pop(old))  # it may be wanted again
        if fresh and signed.trial:
            links.plans.begin_trial(now, plan)
        elif fresh and signed.serial > self._followed:
            self._followed = signed.serial
            if not self._ever_cut.issuperset(signed.cut):
                self._ever_cut.update(signed.cut)
                self.narrowed_at = now
            cut = [codec.links[link] for link in signed.cut]
            links.follow(now, plan, {end for edge in cut if links.name in edge for end in edge})
            links.stats.plans += 1
        return plan

    def _report(self, now: float, request: Request | None) -> None:
        self._counter, self._reported = self._counter + 1, self.rates(now)
        nonce = b"" if self._asker == self._epoch else self._nonce
        head = self._asker, self._heard, self._counter, bool(request and request.nodes), nonce
        testimony = self.testify(now, request).flatten() if request and request.group else []
        samples = self.witness.samples(now) if testimony or self.witness.has_refused(now) else []
        self._alarm_at = now + _ALARM_SECONDS if samples else self._alarm_at
        serial = request.serial if request else 0
        slices = self._reported_slices = self.slices(self._reported)
        self.flood.send(Report(*head, self._reported, serial, testimony, samples, slices))


def changed(rate: int, before: int) -> bool:
    if min(rate, before) <= UNMEASURED:
        return rate != before
    return not before / _CHANGE_GAIN < rate < before * _CHANGE_GAIN
