"""Passes signed messages on: the source's down every link, and the others' up.

So they arrive whenever an honest path exists. A report first tries one way up, which costs far
less; the source asks again for those that do not come, and then they take every way.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import blake2s

from rrnc_net import limits
from rrnc_net.network.model import Role
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.steering.messages import Codec, Envelope, Message, Report, SignedPlan, Want
from rrnc_net.protocol.wire import PeerError

Handler = Callable[[float, str, Message, bytes], None]  # the origin, the message and its bytes

_BURST_SECONDS = 2.0
_SHUN_SECONDS = 1.0  # after a bad message or signature, which no honest node passes on


class Flood:
    """`is_news` tells the source's messages that cannot be replays; they have a larger budget."""

    def __init__(
        self, links: FlowLinks, handler: Handler, is_news: Callable[[Message], bool]
    ) -> None:
        self._links, self._handler, self._is_news = links, handler, is_news
        self.codec = Codec.of(links.network, links.flow)
        self._seen: dict[bytes, None] = {}
        self._most_seen = max(limits.SEEN_MESSAGES // links.view.rivals, limits.NODES)
        self._paid_until: dict[tuple[str, str], float] = {}
        self._shunned_until = dict.fromkeys(links.senders, -NEVER)
        self._parent: str | None = None  # the upstream that brought the source's last word first
        links.on_message = self._receive

    def send(self, message: Message, to: str | None = None) -> bytes:
        links = self._links
        assert links.identity is not None
        data = self.codec.encode(links.identity, links.name, message)
        if len(data) <= limits.STEERING_MESSAGE_BYTES:
            self._pass_on(links.name, message, data, to)
        return data

    def _pass_on(self, origin: str, message: Message, data: bytes, to: str | None = None) -> None:
        neighbours = (to,) if to else self._next_hops(origin, message)
        self.carry(_queue(origin, message), data, neighbours, isinstance(message, SignedPlan))

    def carry(
        self, origin: str, data: bytes, neighbours: tuple[str, ...], urgent: bool = False
    ) -> None:
        """A plan is `urgent`: packets that overtake it count as lost, and use up their repairs."""
        for name in neighbours:  # a source gains no turns by opening more flows
            self._links.node.couriers[name].send(
                f"{self._links.network.source} {origin}", data, urgent
            )

    def _next_hops(self, origin: str, message: Message) -> tuple[str, ...]:
        plan = self._links.plan
        if origin == self._links.network.source:
            return plan.downstreams
        narrow = isinstance(message, Report) and not message.wide
        return (self._parent,) if narrow and self._parent else plan.upstreams

    def _receive(self, now: float, neighbour: str, data: bytes) -> None:
        digest = blake2s(data, digest_size=16).digest()
        if digest in self._seen:
            return
        if now < self._shunned_until[neighbour]:
            raise PeerError("bad-signature")
        with self._shunning(now, neighbour):
            origin, message = self.codec.decode(data)
        if isinstance(message, Want):
            self._charge(now, neighbour, "")
            self._handler(now, neighbour, message, data)
            return
        self._check_direction(neighbour, origin, message)
        if self._is_news(message):
            self._charge(now, neighbour, f"{origin} !", limits.ORDERS_PER_SECOND)
        else:
            self._charge(now, neighbour, _queue(origin, message))
        with self._shunning(now, neighbour):
            self.codec.verify(origin, data)
        self._seen[digest] = None
        limits.evict_oldest(self._seen, self._most_seen)
        links = self._links
        if origin == links.network.source and not links.plans.is_cut(now, neighbour):
            self._parent = neighbour if neighbour in links.plan.upstreams else self._parent
        self._pass_on(origin, message, data)
        self._handler(now, origin, message, data)

    def forget(self, data: bytes) -> None:
        """Let this message in again."""
        self._seen.pop(blake2s(data, digest_size=16).digest(), None)

    @contextmanager
    def _shunning(self, now: float, neighbour: str) -> Iterator[None]:
        try:
            yield
        except PeerError:
            self._shunned_until[neighbour] = now + _SHUN_SECONDS
            raise

    def _check_direction(self, neighbour: str, origin: str, message: Message) -> None:
        role, from_below = self._links.network.nodes[origin].role, self._links.plan.downstreams
        if role is Role.SOURCE:
            allowed = not isinstance(message, Report)
        else:
            may_say = Report | Envelope if role is Role.SINK else Report
            allowed = neighbour in from_below and isinstance(message, may_say)
        if isinstance(message, Envelope):
            sink = self._links.network.sinks[message.sink : message.sink + 1]
            allowed = allowed and bool(sink) and (role is Role.SOURCE or origin in sink)
        if not allowed or origin == self._links.name:
            raise PeerError("wrong-direction")

    def _charge(
        self, now: float, neighbour: str, origin: str, per_second: int = limits.MESSAGES_PER_SECOND
    ) -> None:
        paid_until = max(self._paid_until.get((neighbour, origin), -NEVER), now - _BURST_SECONDS)
        if paid_until > now:
            raise PeerError("over-rate")
        self._paid_until[neighbour, origin] = paid_until + 1 / per_second


def _queue(origin: str, message: Message) -> str:
    """Each has a queue and a budget of its own, so that none can be used to crowd out another."""
    if isinstance(message, Envelope):
        return f"{origin} {message.sink}"
    return f"{origin} ?" if isinstance(message, Report) and message.nonce else origin
