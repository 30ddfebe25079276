"""The sink: it takes one transfer at a time from one source, and confirms it once it is stored.

- A Hello changes nothing. An Offer counts only under the nonce that the sink gives out now, and
  each Offer that is taken changes that nonce; so no recording opens a transfer.
- A new Offer ends the transfer before it.
- Done waits until the source has heard all that the store replied.
- Every transfer gets one Ending. After it, the source is still told how it ended if it asks.
"""

from collections.abc import Hashable
from dataclasses import dataclass

from blake3 import blake3
from cryptography.exceptions import InvalidTag

from rrnc_net import limits
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.crypto.agreement import agreement
from rrnc_net.protocol.crypto.keys import KEY_BYTES, End
from rrnc_net.protocol.crypto.sealing import Envelope, Handshake, Session
from rrnc_net.protocol.crypto.transfer import TransferKeys
from rrnc_net.protocol.endpoint.base import Endpoint
from rrnc_net.protocol.endpoint.channel import Spread
from rrnc_net.protocol.endpoint.replies import ReplySender
from rrnc_net.protocol.events import Data, Ending, Parcel, Proposal
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.sink.phases import TRANSITIONS, Phase, Trigger
from rrnc_net.protocol.sink.window import ReceiveWindow
from rrnc_net.protocol.wire import Kind, Packets, PeerError, messages
from rrnc_net.protocol.wire.messages import (
    Abort,
    Accept,
    Busy,
    Challenge,
    Close,
    Done,
    Hash,
    Heard,
    Hello,
    Message,
    Note,
    Offer,
    Ping,
)

_STATUS_INTERVAL_SECONDS = 0.040  # each Status costs every relay on its way a wake-up
_URGENT_INTERVAL_SECONDS = 0.010  # when the source waits for it
_LINGER_SECONDS = 5.0  # of silence after Done, when the Close does not come; fixed by the wire
_DONE_INTERVAL_SECONDS = 0.5  # ten copies in that time

_TAKING_PACKETS = (Phase.RECEIVING, Phase.STORING)


@dataclass(slots=True)
class _Transfer:
    number: int
    content_id: bytes
    session: Session
    origin: Hashable
    window: ReceiveWindow | None
    heard_at: float
    progress_at: float
    replies: ReplySender
    phase: Phase = Phase.OPENING
    offset: int = 0  # the store has the stream up to here
    stored: bool = False
    shortfall: str | None = None  # why not all that the stream held was kept
    outcome: Done | Abort | None = None
    told_at: float = -NEVER

    def move(self, trigger: Trigger) -> bool:
        following = TRANSITIONS[self.phase].get(trigger)
        self.phase = following or self.phase
        return following is not None


class Sink(Endpoint):
    """With `compare_plain`, it also counts what a decoder that trusts every packet would do.

    `version` is that of the newest stream that its store can read.
    """

    def __init__(
        self,
        links: FlowLinks,
        key: bytes,
        timeout: float,
        compare_plain: bool = False,
        version: int = 1,
    ) -> None:
        self._version = version
        source = self._source = links.network.source
        self._agreement = agreement(links.network, links.identity, source, key, links.flow)
        super().__init__(links, {links.name: self._agreement.key}, End.SINK)
        self._name, self._timeout, self._compare_plain = links.name, timeout, compare_plain
        self._handshake = Handshake(self._agreement.key, links.name, End.SINK, links.entropy)
        self._seed = links.entropy(KEY_BYTES)  # of the nonces that the sink gives out now
        self._hellos: dict[bytes, int] = {}  # the last serial of each recent token
        self._transfers = 0
        self._transfer: _Transfer | None = None

    @property
    def reply_backlog(self) -> int:
        """Bytes that wait for the source to acknowledge earlier ones."""
        transfer = self._transfer
        return transfer.replies.backlog if transfer and transfer.phase in _TAKING_PACKETS else 0

    def reply(self, number: int, data: bytes) -> None:
        """Send bytes back to the source, in order. Not for stream version 1."""
        if self._transfer and self._transfer.number == number:
            self._transfer.replies.write(data)

    def accept(self, now: float, number: int, offset: int) -> None:
        if transfer := self._move(number, Trigger.ACCEPT):
            transfer.offset, transfer.progress_at = offset, now
            self._tell(now, transfer, Accept(offset))

    def consumed(self, number: int, count: int) -> None:
        """The store is done with `count` Data events, so the source may send as many more."""
        transfer = self._transfer
        if transfer and transfer.number == number and transfer.window:
            transfer.window.consumed(count)

    def confirm(self, now: float, number: int, shortfall: str | None = None) -> None:
        """The store has dealt with the whole stream. A `shortfall` fails the Ending."""
        if (transfer := self._transfer) and transfer.number == number:
            transfer.stored, transfer.shortfall = True, shortfall
            self._confirm_if_heard(now, transfer)

    def _confirm_if_heard(self, now: float, transfer: _Transfer) -> None:
        if transfer.stored and transfer.replies.idle and transfer.move(Trigger.CONFIRM):
            transfer.outcome, transfer.heard_at = Done(), now
            self._tell(now, transfer, Done())

    def abort(self, now: float, number: int, reason: str, retry: bool = False) -> None:
        self._abort(now, number, reason, retry, resumable=retry)

    def _abort(self, now: float, number: int, reason: str, retry: bool, resumable: bool) -> None:
        if transfer := self._move(number, Trigger.ABORT):
            transfer.outcome = messages.abort(reason, self._channel.message_bytes, retry)
            # The program may exit before the source asks again.
            for spread in Spread.EVERY_LINK, Spread.WIDEST, Spread.WIDEST:
                self._tell(now, transfer, transfer.outcome, spread)
            self._ended(transfer, reason, resumable)

    def _move(self, number: int, trigger: Trigger) -> _Transfer | None:
        """The transfer of this number, if it is the current one and the trigger has moved it."""
        transfer = self._transfer
        return (
            transfer if transfer and transfer.number == number and transfer.move(trigger) else None
        )

    def _handle_long(self, now: float, neighbour: str, packets: Packets) -> None:
        transfer = self._transfer
        if not (transfer and transfer.window and transfer.phase in _TAKING_PACKETS):
            raise PeerError("unknown-transfer")
        try:
            transfer.window.handle_packets(now, neighbour, packets)
        except PeerError as error:
            if self.agent and error.args[0] in ("unknown-transfer", "invented-stage"):
                self.agent.witness.refused[neighbour] = now, packets.group
            raise

    def _handle_envelope(self, now: float, envelope: Envelope, origin: Hashable) -> None:
        transfer, token = self._transfer, envelope.token
        is_known = transfer and transfer.session.token.startswith(token)
        known = transfer if is_known else None
        if envelope.kind == Kind.HANDSHAKE:
            self._answer_hello(now, envelope, origin, known)
        elif known:
            message = known.session.open(envelope)
            known.origin, known.heard_at = origin, now
            self._handle_message(now, known, message)
        elif self._network.version > 1 and token == envelope.attempt:  # so it is no Offer
            raise PeerError("stale-session")
        else:
            nonce, secret = self._answer(token)
            session = Session(secret, self._name, End.SINK, token, nonce)
            offer = session.open(envelope)
            if not isinstance(offer, Offer):
                raise PeerError("stale-session")
            if not 1 <= offer.version <= self._version:
                raise PeerError("other-version")
            self._open(now, session, origin, offer)

    def _answer(self, token: bytes) -> tuple[bytes, bytes]:
        """The nonce that the sink gives out now, and the secret that goes with it."""
        nonce, secret = self._agreement.answer(token, self._seed)
        return messages.marked(nonce, self._version), secret

    def _answer_hello(
        self, now: float, envelope: Envelope, origin: Hashable, known: _Transfer | None
    ) -> None:
        hello = self._handshake.open(envelope)
        if not isinstance(hello, Hello) or hello.serial <= self._hellos.get(envelope.token, 0):
            raise PeerError("replayed")
        self._hellos[envelope.token] = hello.serial
        limits.evict_oldest(self._hellos, limits.REMEMBERED_HELLOS)
        if hello.fingerprint == self._network.fingerprint:
            self.links.node.differing.discard(self._source)
        else:
            self.links.node.differing.add(self._source)
        nonce = known.session.sink_nonce if known else self._answer(envelope.token)[0]
        challenge = Challenge(hello.serial, self._network.fingerprint, nonce)
        sealed = self._handshake.seal(envelope.token, challenge)
        self._channel.send(now, self._name, origin, sealed, self._channel.answer_spread, early=True)

    def _open(self, now: float, session: Session, origin: Hashable, offer: Offer) -> None:
        if old := self._move(self._transfers, Trigger.ABORT):
            self._ended(old, diagnosis.BEGAN_AGAIN, resumable=True)
        elif old := self._move(self._transfers, Trigger.CLOSE):
            self._ended(old, old.shortfall, resumable=old.content_id == offer.content_id)
        keys = TransferKeys(self._network, offer.transfer_key)
        route = self._network.sinks.index(self._name)
        window = ReceiveWindow(self.links, keys, route, self._compare_plain)
        if self.agent:
            self.agent.witness.admission, self.agent.witness.awake_since = window.admission, now
        self._transfers += 1
        self._seed = blake3(self._seed).digest()  # one way, so no later state opens this session
        self._channel.begin_session(self._name, session.secret)
        fits = self._channel.message_bytes - messages.REPLY_OVERHEAD_BYTES
        replies = ReplySender(min(fits, limits.REPLY_PIECE_BYTES))
        self._transfer = _Transfer(
            self._transfers, offer.content_id, session, origin, window, now, now, replies
        )
        self._events.append(
            Proposal(self._transfers, offer.content_id, offer.size, offer.version, self._source)
        )

    def _handle_message(self, now: float, transfer: _Transfer, message: Message) -> None:
        phase, window = transfer.phase, transfer.window
        match message:
            case Hash() if phase is Phase.RECEIVING and window:
                window.handle_hash(now, message)
            case Note(data) if phase is Phase.RECEIVING and self.links.view.is_tunnel:
                self._events.append(Parcel(transfer.number, data))
            case Heard():
                transfer.progress_at = now  # the store is at work, and the source need not ping
                transfer.replies.handle_heard(now, message)
                self._confirm_if_heard(now, transfer)
            case Offer() | Ping() if transfer.outcome is not None:
                self._tell(now, transfer, transfer.outcome)
            case Offer() | Ping() if phase is Phase.OPENING:
                self._tell(now, transfer, Busy())
            case Offer():
                self._tell(now, transfer, Accept(transfer.offset))
            case Ping(generations) if window:
                if generations <= window.base:  # nothing is in flight, so nothing is late
                    transfer.progress_at = now
                self._tell(now, transfer, self._status(now, window))
            case Close() | Abort() if transfer.move(Trigger.CLOSE):
                self._ended(transfer, transfer.shortfall, heard=isinstance(message, Close))
            case Abort(reason) if transfer.move(Trigger.ABORT):
                self._ended(transfer, diagnosis.source_gave_up(self.links, reason))

    def _advance(self, now: float, batches: Batches) -> float:
        transfer = self._transfer
        if transfer is None:
            return NEVER
        if transfer.phase is Phase.CONFIRMED:
            return self._linger(now, transfer)
        return min(self._receive(now, transfer), self._send_replies(now, transfer))

    def _send_replies(self, now: float, transfer: _Transfer) -> float:
        replies = transfer.replies
        if replies.idle or transfer.phase not in _TAKING_PACKETS:
            return NEVER
        if now >= replies.waiting_since + self._timeout:
            reason = f"the source has not heard this sink's replies for {self._timeout:g} s"
            self._abort(now, transfer.number, reason, retry=True, resumable=False)
            return NEVER
        for reply in replies.poll(now):
            # Many copies get past junk, but would clog a slow path if each retry took them.
            spread = Spread.WIDEST if replies.timeouts % 2 else Spread.EVERY_LINK
            self._channel.send(
                now, self._name, transfer.origin, transfer.session.seal(reply), spread
            )
        return min(replies.deadline, replies.waiting_since + self._timeout)

    def _receive(self, now: float, transfer: _Transfer) -> float:
        if transfer.phase is not Phase.RECEIVING or transfer.window is None:
            return NEVER
        window = transfer.window
        self._hand_on(now, transfer, window)
        if transfer.outcome is not None:
            return NEVER
        gives_up_at = self._timeout + max(
            transfer.progress_at, window.decoded_at, self._narrowed_at
        )
        if now >= gives_up_at:
            since = now - min(3.0, self._timeout / 2)
            heard, arriving = transfer.heard_at > since, window.packets_at > now - self._timeout / 2
            reason = diagnosis.at_sink(self.links, self._timeout, heard, arriving)
            # A silent source may only be suspended. If it wakes, it should resume and not fail.
            self._abort(now, transfer.number, reason, retry=not heard, resumable=False)
            return NEVER
        tells_at = transfer.told_at + (
            _URGENT_INTERVAL_SECONDS if window.urgent else _STATUS_INTERVAL_SECONDS
        )
        if window.news and (now >= tells_at or transfer.phase is not Phase.RECEIVING):
            status = self._status(now, window)
            spread = Spread.ONE_PATH if status.healthy else Spread.EVERY_LINK
            self._tell(now, transfer, status, spread)
        return min(gives_up_at, window.deadline, tells_at if window.news else NEVER)

    def _hand_on(self, now: float, transfer: _Transfer, window: ReceiveWindow) -> None:
        try:
            ready = window.poll(now)
        except InvalidTag:  # only a holder of the key can bring this about
            self.abort(now, transfer.number, diagnosis.FAILED_DECRYPTION)
            return
        if self.links.view.is_tunnel:
            self._events += [Parcel(transfer.number, bytes(data)) for _, data in ready]
            return
        for place, data in ready:
            # Another sink may have lacked more, so the stream can start before this one's offset.
            known = transfer.offset - place.offset
            if known < 0 or (place.final and known > place.length):
                self.abort(now, transfer.number, "the stream does not continue what is stored")
                return
            transfer.offset += max(0, place.length - known)
            self._events.append(Data(transfer.number, data[known:], place.final, self._source))
            if place.final:
                transfer.move(Trigger.LAST_DATA)
                return

    def _linger(self, now: float, transfer: _Transfer) -> float:
        leaves_at = transfer.heard_at + _LINGER_SECONDS
        if now >= leaves_at:
            transfer.move(Trigger.CLOSE)
            self._ended(transfer, transfer.shortfall)
            return NEVER
        if now >= transfer.told_at + _DONE_INTERVAL_SECONDS:
            self._tell(now, transfer, Done())
        return min(leaves_at, transfer.told_at + _DONE_INTERVAL_SECONDS)

    def _status(self, now: float, window: ReceiveWindow) -> messages.Status:
        free = self._channel.message_bytes - messages.STATUS_OVERHEAD_BYTES
        return window.status(now, free // messages.NEED_BYTES)

    def _tell(
        self, now: float, transfer: _Transfer, message: Message, spread: Spread | None = None
    ) -> None:
        spread = spread or self._channel.answer_spread
        transfer.told_at = now
        self._channel.send(now, self._name, transfer.origin, transfer.session.seal(message), spread)

    def _ended(
        self, transfer: _Transfer, failure: str | None, resumable: bool = False, heard: bool = False
    ) -> None:
        transfer.window = None
        if self.agent:
            self.agent.witness.admission = None
        self.stats.delivered_transfers += failure is None
        self.stats.failed_transfers += failure is not None
        self._events.append(Ending(transfer.number, failure, resumable, heard, self._source))
