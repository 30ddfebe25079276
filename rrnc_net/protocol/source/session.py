"""The source's dealings with one sink, apart from generations.

Whatever goes unanswered is sent again, each time over more of the network.
"""

from rrnc_net import limits
from rrnc_net.coding.mixing import Entropy
from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.crypto.agreement import Agreement, Attempt
from rrnc_net.protocol.crypto.keys import End
from rrnc_net.protocol.crypto.sealing import Envelope, Handshake, Session
from rrnc_net.protocol.endpoint.channel import Channel, Spread
from rrnc_net.protocol.endpoint.replies import ReplyReceiver
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.source.phases import TRANSITIONS, Phase, Trigger
from rrnc_net.protocol.wire import Kind, PeerError, messages
from rrnc_net.protocol.wire.messages import (
    Abort,
    Accept,
    Busy,
    Challenge,
    Close,
    Done,
    Hello,
    Message,
    Offer,
    Ping,
    Reply,
    Status,
)

_RETRY_STEP_SECONDS = 0.15  # each retry waits this much longer; messages are small, so linearly
_MAX_RETRY_SECONDS = 0.5  # a junk-filled path may take dozens of tries within the timeout
_KEEPALIVE_SECONDS = 1.0  # well inside the shortest useful timeout, and a NAT's
_QUEUEING_RTTS = 8  # that an answer may take behind the initial window of a slow link
_FINAL_MESSAGE_COPIES = 3  # under 1% are all lost, at 20% loss
_RETRIED_TRANSFERS = 2  # at a sink's request, as when its partial copy is damaged
_RETURN_GRACE_SECONDS = 5.0  # of its timeout that a parked sink gets back before it has answered


class SinkSession:
    def __init__(
        self,
        now: float,
        name: str,
        agreement: Agreement,
        channel: Channel,
        fingerprint: bytes,
        entropy: Entropy,
        timeout: float,
    ) -> None:
        self.name, self._agreement, self._channel = name, agreement, channel
        self._fingerprint, self._entropy, self._timeout = fingerprint, entropy, timeout
        self._handshake = Handshake(agreement.key, name, End.SOURCE, entropy)
        self._sealer: Session | None = None
        self._offer: Offer | None = None
        self._serial = self._answered_serial = self._unanswered = self._retries = 0
        self._attempt = Attempt(b"", bytes)  # until it is greeted
        self.phase = Phase.PARKED
        self.failure: str | None = None
        self.offset = 0
        self.generations = 0  # sent to this sink in the current transfer
        self.awaited = False  # whether an ACK or the Done is due from the sink
        self.heard_at = -NEVER
        self.progress_at = now
        self.longest_silence = timeout / 2  # until a probe, so that its answer can come in time
        self.shown_rate = 1 / timeout  # its best, in generations a second
        self.sits_out = False  # it has lagged, so the others get the next transfer to themselves
        self.restarts, self.restarted_at = 0, -NEVER
        self._returned = False  # it has restarted, and waits to be greeted
        self._parked_at, self._owed_seconds = now, 0.0
        self._accepted_before = False
        self._asked_at = -NEVER
        self._rtt = RttEstimator(0.0)  # of messages
        self._hellos: dict[int, tuple[float, Spread]] = {}  # when and how each was sent
        self._took_widest = False  # for the last Hello to be answered
        self.stage_rtt = 0.0
        self.version: int | None = None  # the newest stream that the sink takes
        self._replies = ReplyReceiver()
        self._owes_heard = False

    @property
    def token(self) -> bytes:
        return self._attempt.token

    @property
    def finished(self) -> bool:
        return not TRANSITIONS[self.phase]

    @property
    def gives_up_at(self) -> float:
        waiting = self.finished or self.phase is Phase.PARKED
        return NEVER if waiting else self.progress_at + self._timeout

    @property
    def asks_at(self) -> float:
        if self.finished:
            return NEVER
        eager = self.awaited or self.phase in (Phase.GREETING, Phase.OFFERING)
        retry = min(_RETRY_STEP_SECONDS * (1 + self._unanswered), _MAX_RETRY_SECONDS)
        # On a slow path, asking any sooner would crowd out the data.
        slow = max(self._rtt.smoothed + 2 * self._rtt.rttvar, self.stage_rtt / 2)
        wait = min(max(retry if eager else _KEEPALIVE_SECONDS, slow), self._timeout / 4)
        quiet_since = self.heard_at if self.phase is Phase.RECEIVING else -NEVER
        return max(self._asked_at, quiet_since) + wait

    def wants_turn(self, now: float) -> bool:
        """Whether it is parked, and known to be there."""
        answers = self._returned or now - self.heard_at < 2 * _KEEPALIVE_SECONDS
        return self.phase is Phase.PARKED and answers

    def greet(self, now: float, offer: Offer) -> None:
        self._offer, self._sealer = offer, None
        self._attempt = self._agreement.begin(self._entropy)
        if self.phase is Phase.PARKED:
            # Only time spent parked is given back, or a sink that keeps crashing would never fail.
            self._owed_seconds = now - self._parked_at
            self._extend_timeout(now + min(_RETURN_GRACE_SECONDS, self._timeout))
        self._move(Trigger.GREET)
        self._unanswered, self._returned = 0, False
        self.ask(now)

    def start(self) -> None:
        self._move(Trigger.START)
        self.generations = 0

    def park(self, now: float) -> None:
        if self.phase is not Phase.PARKED:
            self._parked_at = now
        self._move(Trigger.PARK)
        self.generations, self.awaited = 0, False

    def fail(self, now: float, failure: str, tell: bool = True) -> None:
        if not self._move(Trigger.FAIL):
            return
        self.failure = failure
        if tell and self._sealer:
            self._send_final(now, messages.abort(failure, self._channel.message_bytes))

    def defer(self) -> None:
        self._move(Trigger.DEFER)

    def acknowledge(self, now: float) -> None:
        """One Heard serves all the Replies since the last poll."""
        if self._owes_heard and self._sealer:
            self.send(now, self._replies.heard(), self._channel.answer_spread)
        self._owes_heard = False

    def expect(self, now: float, generations: int) -> None:
        """One more is on its way, of so many in all, so silence from here on is worth a Ping."""
        self.generations = generations
        if not self.awaited:
            self.awaited, self._asked_at = True, now

    def send(self, now: float, message: Message, spread: Spread) -> None:
        assert self._sealer is not None
        sealed, early = self._sealer.seal(message), isinstance(message, Offer)
        self._channel.send(now, self.name, self.name, sealed, spread, early)

    def send_all(self, now: float, batch: list[Message], spread: Spread, stretch: float) -> None:
        assert self._sealer is not None
        sealed = [self._sealer.seal(message) for message in batch]
        self._channel.send_all(now, self.name, sealed, spread, stretch)

    def ask(self, now: float) -> None:
        """Send what the current phase is waiting on an answer to."""
        spread = self._spread(now)
        if self.phase is Phase.OFFERING and self._offer is not None:
            self.send(now, self._offer, spread)
        elif self._sealer:
            self.send(now, Ping(self.generations), spread)
        # A sink that has restarted can open nothing but a Hello.
        if self.phase is Phase.GREETING or (self._unanswered and self.phase is not Phase.PARKED):
            self._serial += 1
            self._hellos[self._serial] = now, spread
            self._hellos.pop(self._serial - limits.REMEMBERED_HELLOS, None)
            sealed = self._handshake.seal(self.token, Hello(self._serial, self._fingerprint))
            self._channel.send(now, self.name, self.name, sealed, spread, early=True)
        self._asked_at = now
        self._unanswered += 1

    def receive(self, now: float, envelope: Envelope) -> Status | bytes | None:
        """Act on a message. A Status is for the caller, and so are bytes that the sink replies."""
        if envelope.kind == Kind.HANDSHAKE:
            message = self._handshake.open(envelope)
            if isinstance(message, Challenge) and not self.finished:
                self._challenged(now, message)
            return None
        if self._sealer is None:
            raise PeerError("stale-session")
        message = self._sealer.open(envelope)
        self.heard_at, self._unanswered = now, 0
        if self.finished:
            if isinstance(message, Done):  # so the Close was lost
                self.send(now, Close(), Spread.WIDEST)
            return None
        match message:
            case Status() if self.phase is Phase.RECEIVING:
                return message
            case Reply():
                self._owes_heard = True
                data = self._replies.receive(message)
                if data and self.phase is Phase.RECEIVING:
                    self.progress_at = now
                return data or None
            case Busy() if self.phase is Phase.OFFERING:
                self.progress_at = now
            case Accept(offset) if self.phase is Phase.OFFERING:
                self._accepted(now, offset)
            case Status() if self.phase is Phase.READY:
                self.progress_at = now
            case Done() if self._move(Trigger.DONE):
                self._send_final(now, Close())
            case Abort() if self.phase is Phase.PARKED:
                pass  # another copy, or about a transfer that it has left
            case Abort(_, True) if self._retries < _RETRIED_TRANSFERS:
                self._retries += 1
                self.park(now)
            case Abort(reason):
                self.fail(now, f"the sink gave up: {reason}", tell=False)
        return None

    def _spread(self, now: float) -> Spread:
        """Many copies get past junk. But they would clog a slow path, where answers only queue."""
        tries = self._unanswered
        if self._channel.plan.number and tries and now > self.heard_at + self._rtt.smoothed:
            widest = True  # which is then a flood, with a budget of its own
        elif self._took_widest:
            widest = tries % 3 != 2 and (tries > 0 or self.phase is Phase.OFFERING)
        else:
            queueing = min(_QUEUEING_RTTS * self._rtt.min_rtt, self._timeout / 10)
            widest = tries > 1 and tries % 3 != 1 and now > self.heard_at + queueing
        return Spread.WIDEST if widest else Spread.EVERY_LINK

    def _extend_timeout(self, until: float) -> None:
        seconds = max(0.0, min(self._owed_seconds, until - self._timeout - self.progress_at))
        self.progress_at += seconds
        self._owed_seconds -= seconds

    def _move(self, trigger: Trigger) -> bool:
        following = TRANSITIONS[self.phase].get(trigger)
        self.phase = following or self.phase
        return following is not None

    def _challenged(self, now: float, challenge: Challenge) -> None:
        if challenge.serial <= self._answered_serial:
            raise PeerError("replayed")
        self._answered_serial, self.heard_at = challenge.serial, now
        if challenge.serial in self._hellos:
            sent_at, spread = self._hellos[challenge.serial]
            self._rtt.update(now - sent_at)
            self._took_widest = spread is Spread.WIDEST
        if challenge.fingerprint != self._fingerprint:
            self.fail(now, "its network file differs from the source's; use one file everywhere")
        elif self._sealer and self._sealer.sink_nonce == challenge.nonce:
            return
        elif Trigger.CHALLENGE in TRANSITIONS[self.phase]:
            nonce, version = messages.unmarked(challenge.nonce)
            secret, self.version = self._attempt.secret_for(nonce), version
            if self._offer and self._offer.version > version:
                self.defer()
                return
            self._move(Trigger.CHALLENGE)
            self._extend_timeout(now + self._timeout)
            self._replies = ReplyReceiver()
            sent = self._sealer.sent if self._sealer else 0
            self._sealer = Session(secret, self.name, End.SOURCE, self.token, challenge.nonce, sent)
            self._channel.begin_session(self.name, secret)
            self._unanswered = 0
            self.ask(now)
        else:
            self.restarts, self.restarted_at, self._sealer = self.restarts + 1, now, None
            self._returned = True
            self.park(now)

    def _accepted(self, now: float, offset: int) -> None:
        assert self._offer is not None
        if offset > (self._offer.size or 0):
            self.fail(now, f"it claims to have {offset} bytes already, which it cannot have")
            return
        self._move(Trigger.ACCEPT)
        self.offset = offset
        if not self._accepted_before:  # or a sink that keeps restarting would never fail
            self.progress_at, self._accepted_before = now, True

    def _send_final(self, now: float, message: Close | Abort) -> None:
        """Nothing answers these, so they go several times."""
        for _ in range(_FINAL_MESSAGE_COPIES):
            self.send(now, message, Spread.WIDEST)
