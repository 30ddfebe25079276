"""The source: it brings one stream to every sink, in as many transfers as that takes.

- A transfer begins with a handshake with each sink, and starts at the least offset that they lack.
- One sink does not hold up the others: if it is late or lags, it waits for the next transfer.
  A stream that cannot be read twice waits for it instead, until its timeout.
- Each sink gets one Verdict, or a Deferral if it cannot read the stream. Finish follows the last.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.crypto.agreement import agreement
from rrnc_net.protocol.crypto.keys import KEY_BYTES, End
from rrnc_net.protocol.crypto.sealing import TOKEN_BYTES, Envelope
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.diagnosis import LOST_THE_STREAM
from rrnc_net.protocol.endpoint.base import Endpoint
from rrnc_net.protocol.endpoint.channel import Spread
from rrnc_net.protocol.events import Answer, Deferral, Finish, Start, Verdict
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.source.diagnosis import at_source
from rrnc_net.protocol.source.input import Input, InputBuffer
from rrnc_net.protocol.source.laggards import Laggards
from rrnc_net.protocol.source.phases import Phase
from rrnc_net.protocol.source.session import SinkSession
from rrnc_net.protocol.source.window import SendWindow
from rrnc_net.protocol.steering.steerer import Steerer
from rrnc_net.protocol.wire import PeerError
from rrnc_net.protocol.wire.messages import NOTE_OVERHEAD_BYTES, Note, Offer

_LATE_SECONDS = 2.0  # that the first sink to accept waits for the others: a few retried handshakes
_CLOSING_SECONDS = 0.12  # the most that the last messages get to leave: a link's probe and repair

_SHAKING_HANDS = (Phase.GREETING, Phase.OFFERING)


@dataclass(frozen=True)
class Content:
    identity: bytes  # equal for equal streams, so that a sink can resume
    size: int | None
    seekable: bool
    version: int = 1  # of the stream
    input: Input | None = None  # in place of what is fed


class Source(Endpoint):
    """`keys` has an entry for each sink that it sends to. With an identity, they may be empty.

    Unless it may `steer`, it keeps the network file's plan, as in version 1.
    """

    def __init__(
        self,
        links: FlowLinks,
        keys: Mapping[str, bytes],
        timeout: float,
        steer: bool = True,
    ) -> None:
        self._agreements = {
            sink: agreement(links.network, links.identity, sink, key, links.flow)
            for sink, key in keys.items()
        }
        lasting = {sink: one.key for sink, one in self._agreements.items()}
        super().__init__(links, lasting, End.SOURCE)
        self._entropy, self._timeout = links.entropy, timeout
        self.steerer = Steerer(links, self.agent, keys) if self.agent and steer else None
        self._content = Content(b"", None, False)
        self._sessions: list[SinkSession] = []  # those without a Verdict
        self._by_token: dict[bytes, SinkSession] = {}
        self._offer: Offer | None = None  # of the next transfer
        self._laggards: Laggards | None = None
        self._window: SendWindow | None = None
        self._buffer = InputBuffer(0, 0)
        self._started = False
        self._start_by = self._finish_by = self._defer_by = NEVER

    @property
    def receivers(self) -> Collection[str]:
        """The sinks that take part in the current transfer."""
        return self._window.trackers.keys() if self._window else ()

    @property
    def writable(self) -> bool:
        """Whether to `feed` more."""
        return self._window is not None and self._buffer.writable

    @property
    def position(self) -> int:
        """How far into the stream the sinks are."""
        return self._window.position if self._window else 0

    @property
    def in_flight(self) -> int:
        """In generations."""
        return self._window.in_flight if self._window else 0

    @property
    def note_bytes(self) -> int:
        return self._channel.message_bytes - NOTE_OVERHEAD_BYTES

    def send(self, now: float, content: Content, skip: Collection[str] = ()) -> None:
        """Begin a run to all sinks but `skip`. An earlier run then gets no Finish."""
        fingerprint = self._network.fingerprint
        if self._window:
            self._window.cancel()
        self._content, self._started, self._window = content, False, None
        self._start_by = self._finish_by = self._defer_by = NEVER
        self._sessions = [
            SinkSession(now, sink, keys, self._channel, fingerprint, self._entropy, self._timeout)
            for sink, keys in self._agreements.items()
            if sink not in skip
        ]
        self._offer = None
        if self.steerer:
            self.steerer.forget_audit()
        self._between_transfers(now)

    def feed(self, now: float, data: bytes | memoryview) -> None:
        """The next bytes since the latest Start; none at the end. They must not change after."""
        if self._window:
            self._buffer.feed(now, data)

    def flush(self) -> None:
        self._buffer.flush()

    def send_note(self, now: float, data: bytes, interactive: bool) -> None:
        """Up to `note_bytes`, ahead of all generations, and only once."""
        for tracker in self._window.trackers.values() if self._window else ():
            if tracker.session.phase is Phase.RECEIVING:
                spread = Spread.INTERACTIVE if interactive else Spread.EVERY_LINK
                tracker.session.send(now, Note(data), spread)

    def set_aside(self, now: float, sink: str) -> None:
        """Let this sink wait for a later transfer."""
        for session in self._sessions:
            if session.name == sink:
                session.park(now)

    def abort(self, now: float, reason: str, sink: str | None = None) -> None:
        """Give up on one sink, or on all."""
        for session in self._sessions:
            if sink in (None, session.name):
                session.fail(now, reason)

    def _handle_envelope(self, now: float, envelope: Envelope, origin: Hashable) -> None:
        session = self._by_token.get(envelope.attempt)
        if session is None:
            raise PeerError("stale-session")
        received = session.receive(now, envelope)
        if isinstance(received, bytes):
            self._events.append(Answer(session.name, received))
        elif received and self._window:
            self._window.handle_status(now, session.name, received)

    def _advance(self, now: float, batches: Batches) -> float:
        deadline = NEVER
        if (
            self._window
            and self._laggards
            and (laggard := self._laggards.find(now, self._sessions))
        ):
            laggard.park(now)
            laggard.sits_out = len(self._window.trackers) == 1
        for session in list(self._sessions):
            self._watch(now, session)
        if self._sessions:
            self._between_transfers(now)
            deadline = min(self._start_by, *(min(p.asks_at, p.gives_up_at) for p in self._sessions))
        if self._window:
            deadline = min(deadline, self._send_stages(now, self._window, batches))
        if self.steerer and self._sessions:
            deadline = min(deadline, self.steerer.poll(now, self._routes()))
            self._channel.plan = self.steerer.plan
        if self._finish_by != NEVER:
            self.links.node.transmit(now, batches)
            senders = self.links.senders.values()
            quiet = self._channel.uses_side or all(s.idle or not s.responsive for s in senders)
            if quiet or now >= self._finish_by:
                self._finish_by = NEVER
                self._events.append(Finish())
        return min(deadline, self._finish_by)

    def _send_stages(self, now: float, window: SendWindow, batches: Batches) -> float:
        window.expire(now)
        self.links.node.transmit(now, batches)
        # After some stages there may be more, once what has arrived meanwhile is read.
        return now if window.send_stages(now) else window.deadline(now)

    def _watch(self, now: float, session: SinkSession) -> None:
        if session.phase is Phase.RECEIVING:
            session.progress_at = max(session.progress_at, self._narrowed_at)
        if now >= session.gives_up_at:
            session.fail(
                now, at_source(now, self.links, session, self._timeout, self._cut(session))
            )
        elif session.phase is Phase.PARKED and self._started and not self._content.seekable:
            session.fail(now, LOST_THE_STREAM)
        elif session.phase is Phase.GREETING and not session.version and now >= self._defer_by:
            session.defer()  # a deferred sink is there, and must not wait for an absent one
        if now >= session.asks_at:
            session.ask(now)
        session.acknowledge(now)

        window = self._window
        if window and session.phase is not Phase.RECEIVING and session.name in window.trackers:
            window.dismiss(now, session.name)
            if not window.trackers:
                window.cancel()
                self._window = None
        if session.finished:
            self._sessions.remove(session)
            self.stats.failed_transfers += session.phase is Phase.FAILED
            self.stats.delivered_transfers += session.phase is Phase.DELIVERED
            if session.phase is Phase.DEFERRED:
                self._defer_by = min(self._defer_by, now + _LATE_SECONDS)
                self._events.append(Deferral(session.name, session.version))
            else:
                absent = session.heard_at == -NEVER
                self._events.append(Verdict(session.name, session.failure, absent))
            if not self._sessions:
                self._start_by, self._finish_by = NEVER, now + _CLOSING_SECONDS

    def _routes(self) -> list[int]:
        return [one.route for one in self._window.trackers.values()] if self._window else []

    def _cut(self, session: SinkSession) -> list[Edge]:
        return self.steerer.cuts[self._network.sinks.index(session.name)] if self.steerer else []

    def _between_transfers(self, now: float) -> None:
        """Begin the next transfer, and start it once the sinks are ready."""
        if self._window:
            return
        content, sessions = self._content, self._sessions
        offer = self._offer or Offer(
            content.identity, content.size, self._entropy(KEY_BYTES), content.version
        )
        self._offer = offer
        # Each is greeted alone, or a sink that keeps restarting would undo the others' handshakes.
        for session in [one for one in sessions if not one.sits_out] or sessions:
            if session.phase is Phase.PARKED:
                session.greet(now, offer)
                self._by_token = {one.token[:TOKEN_BYTES]: one for one in sessions}
        ready = [session for session in sessions if session.phase is Phase.READY]
        late = [session for session in sessions if session.phase in _SHAKING_HANDS]
        if ready and (not late or now >= self._start_by):
            for session in late:
                session.park(now)
            self._start(now, ready, offer)
        elif not ready:
            self._start_by = NEVER
        elif content.seekable:
            self._start_by = min(self._start_by, now + min(_LATE_SECONDS, self._timeout / 2))

    def _start(self, now: float, sessions: list[SinkSession], offer: Offer) -> None:
        offset = min(session.offset for session in sessions)
        for session in sessions:
            session.start()
        for session in self._sessions:
            session.sits_out = False
        own_key = self._entropy(KEY_BYTES) if self.agent else b""
        keys = TransferKeys(self._network, offer.transfer_key, own_key)
        if self.steerer:
            self.steerer.begin_transfer(keys)
        size = self._channel.message_bytes
        self._buffer = InputBuffer(offset, generation_bytes(self._network))
        feed = self._content.input or self._buffer
        self._window = SendWindow(self.links, keys, sessions, offset, feed, size, self.steerer)
        rivals = self._content.seekable and len(self._sessions) > 1
        laggards = Laggards(now, self._window, self._timeout, self.steerer)
        self._laggards = laggards if rivals else None
        self._offer, self._started, self._start_by = None, True, NEVER  # a key serves one transfer
        self._events.append(Start(offset))
