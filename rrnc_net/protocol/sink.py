"""The sink: it takes one transfer at a time, and confirms it once its shell has stored it.

    (Offer) --> OPENING --accept--> RECEIVING --last Data--> STORING --confirm--> CONFIRMED

- A Hello changes nothing. An Offer counts only under the nonce that the sink gives out now, and
  each Offer that is taken changes that nonce; so no recording opens a transfer.
- A new Offer ends the transfer before it.
- Every transfer gets one Ending. After it, the source is still told how it ended if it asks.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto

from blake3 import blake3
from cryptography.exceptions import InvalidTag

from rrnc_net import limits
from rrnc_net.coding.mixing import Entropy
from rrnc_net.network.model import Network
from rrnc_net.protocol import diagnosis, messages
from rrnc_net.protocol.assembly import Assembly
from rrnc_net.protocol.channel import Spread
from rrnc_net.protocol.endpoint import Endpoint
from rrnc_net.protocol.events import Data, Ending, Proposal
from rrnc_net.protocol.generations import TransferKeys
from rrnc_net.protocol.links import DEFAULT_ROOM_BYTES
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.messages import (
    Abort,
    Accept,
    Busy,
    Challenge,
    Close,
    Done,
    Hash,
    Hello,
    Message,
    Offer,
    Ping,
)
from rrnc_net.protocol.sealing import KEY_BYTES, TOKEN_BYTES, End, Envelope, Handshake, Session
from rrnc_net.protocol.wire import Kind, Packets, PeerError

_STATUS_INTERVAL = 0.040
_URGENT_INTERVAL = 0.010
_LINGER = 5.0  # of silence after Done, when the Close does not come
_DONE_INTERVAL = 0.5


class _Phase(Enum):
    OPENING = auto()
    RECEIVING = auto()
    STORING = auto()
    CONFIRMED = auto()
    ENDED = auto()


@dataclass(slots=True)
class _Transfer:
    number: int
    content_id: bytes
    session: Session
    origin: Hashable
    assembly: Assembly | None
    heard_at: float
    progress_at: float
    phase: _Phase = _Phase.OPENING
    offset: int = 0  # the shell has the stream up to here
    outcome: Done | Abort | None = None
    told_at: float = -NEVER
    answers: int = 0


class Sink(Endpoint):
    """With `compare_plain`, it also counts what a decoder that trusts every packet would do."""

    def __init__(
        self,
        network: Network,
        name: str,
        key: bytes,
        entropy: Entropy,
        timeout: float,
        room: int = DEFAULT_ROOM_BYTES,
        compare_plain: bool = False,
    ) -> None:
        super().__init__(network, name, {name: key}, End.SINK, entropy, room)
        self._network, self._name, self._key, self._timeout = network, name, key, timeout
        self._compare_plain = compare_plain
        self._handshake = Handshake(key, name, End.SINK, entropy)
        self._boot_key = entropy(KEY_BYTES)
        self._hellos: dict[bytes, int] = {}  # the last serial of each recent token
        self._transfers = 0
        self._transfer: _Transfer | None = None

    def accept(self, now: float, number: int, offset: int) -> None:
        if transfer := self._current(number, _Phase.OPENING):
            transfer.phase, transfer.offset, transfer.progress_at = _Phase.RECEIVING, offset, now
            self._tell(now, transfer, Accept(offset))

    def consumed(self, number: int, count: int) -> None:
        """The shell is done with `count` Data events, so the source may send as many more."""
        if (transfer := self._current(number, _Phase.RECEIVING)) and transfer.assembly:
            transfer.assembly.news |= transfer.assembly.nearly_full
            transfer.assembly.consumed += count

    def confirm(self, now: float, number: int) -> None:
        if transfer := self._current(number, _Phase.STORING):
            transfer.phase, transfer.outcome, transfer.heard_at = _Phase.CONFIRMED, Done(), now
            self._tell(now, transfer, Done())

    def abort(self, now: float, number: int, reason: str, retry: bool = False) -> None:
        if transfer := self._current(number, _Phase.OPENING, _Phase.RECEIVING, _Phase.STORING):
            transfer.outcome = messages.abort(reason, self._channel.message_bytes, retry)
            for _ in range(3):  # the shell may exit before the source asks again
                self._tell(now, transfer, transfer.outcome)
            self._end(transfer, reason, resumable=retry)

    def _current(self, number: int, *phases: _Phase) -> _Transfer | None:
        transfer = self._transfer
        return (
            transfer
            if transfer and transfer.number == number and transfer.phase in phases
            else None
        )

    def _handle_long(self, now: float, neighbour: str, packets: Packets) -> None:
        transfer = self._current(self._transfers, _Phase.RECEIVING, _Phase.STORING)
        if transfer is None or transfer.assembly is None:
            raise PeerError("unknown-transfer")
        transfer.assembly.handle_packets(now, neighbour, packets)

    def _handle_envelope(self, now: float, envelope: Envelope, origin: Hashable) -> None:
        transfer, token = self._transfer, envelope.token
        known = transfer if transfer and transfer.session.token == token else None
        if envelope.kind == Kind.HANDSHAKE:
            nonce = known.session.sink_nonce if known else self._nonce_for(token)
            self._answer_hello(now, envelope, origin, nonce)
        elif known:
            message = known.session.open(envelope)
            known.origin, known.heard_at = origin, now
            self._handle_message(now, known, message)
        else:
            session = Session(self._key, self._name, End.SINK, token, self._nonce_for(token))
            offer = session.open(envelope)
            if not isinstance(offer, Offer):
                raise PeerError("stale-session")
            self._open(now, session, origin, offer)

    def _nonce_for(self, token: bytes) -> bytes:
        return blake3(self._transfers.to_bytes(8) + token, key=self._boot_key).digest(TOKEN_BYTES)

    def _answer_hello(self, now: float, envelope: Envelope, origin: Hashable, nonce: bytes) -> None:
        hello = self._handshake.open(envelope)
        if not isinstance(hello, Hello) or hello.serial <= self._hellos.get(envelope.token, 0):
            raise PeerError("replayed")
        self._hellos[envelope.token] = hello.serial
        if len(self._hellos) > limits.REMEMBERED_HELLOS:
            del self._hellos[next(iter(self._hellos))]
        if hello.fingerprint == self._network.fingerprint:
            self.links.differing.discard(self._network.source)
        else:
            self.links.differing.add(self._network.source)
        challenge = Challenge(hello.serial, self._network.fingerprint, nonce)
        spread = Spread.EVERY_LINK if hello.serial % 3 == 1 else Spread.WIDEST
        sealed = self._handshake.seal(envelope.token, challenge)
        self._channel.send(now, self._name, origin, sealed, spread)

    def _open(self, now: float, session: Session, origin: Hashable, offer: Offer) -> None:
        if (old := self._transfer) and old.phase is not _Phase.ENDED:
            failure = None if old.phase is _Phase.CONFIRMED else "the source began again"
            self._end(old, failure, resumable=bool(failure) or old.content_id == offer.content_id)
        keys = TransferKeys(self._network, offer.transfer_key)
        route = self._network.sinks.index(self._name)
        assembly = Assembly(self.links, keys, route, self._compare_plain)
        self._transfers += 1
        self._transfer = _Transfer(
            self._transfers, offer.content_id, session, origin, assembly, now, now
        )
        self._events.append(Proposal(self._transfers, offer.content_id, offer.size))

    def _handle_message(self, now: float, transfer: _Transfer, message: Message) -> None:
        phase, assembly = transfer.phase, transfer.assembly
        match message:
            case Hash() if phase is _Phase.RECEIVING and assembly:
                assembly.handle_hash(message)
            case Offer() | Ping() if transfer.outcome is not None:
                self._tell(now, transfer, transfer.outcome)
            case Offer() | Ping() if phase is _Phase.OPENING:
                self._tell(now, transfer, Busy())
            case Offer():
                self._tell(now, transfer, Accept(transfer.offset))
            case Ping(generations) if assembly:
                if generations <= assembly.base:  # nothing is owed, so nothing is late
                    transfer.progress_at = now
                self._tell(now, transfer, self._status(now, assembly))
            case Close() if phase is _Phase.CONFIRMED:
                self._end(transfer, None, heard=True)
            case Abort() if phase is _Phase.CONFIRMED:
                self._end(transfer, None)
            case Abort(reason) if phase is not _Phase.ENDED:
                self._end(transfer, diagnosis.source_gave_up(self.links, reason))

    def _advance(self, now: float, batches: Batches) -> float:
        transfer = self._transfer
        if transfer is None:
            return NEVER
        if transfer.phase is _Phase.CONFIRMED:
            return self._linger(now, transfer)
        if transfer.phase is not _Phase.RECEIVING or transfer.assembly is None:
            return NEVER
        assembly = transfer.assembly
        self._hand_on(now, transfer, assembly)
        if transfer.outcome is not None:
            return NEVER
        gives_up_at = max(transfer.progress_at, assembly.decoded_at) + self._timeout
        if now >= gives_up_at:
            since = now - min(3.0, self._timeout / 2)
            signs = transfer.heard_at > since, assembly.packets_at > now - self._timeout / 2
            self.abort(now, transfer.number, diagnosis.at_sink(self.links, self._timeout, *signs))
            return NEVER
        tells_at = transfer.told_at + (_URGENT_INTERVAL if assembly.urgent else _STATUS_INTERVAL)
        if assembly.news and (now >= tells_at or transfer.phase is not _Phase.RECEIVING):
            status = self._status(now, assembly)
            spread = Spread.ONE_PATH if status.calm else Spread.EVERY_LINK
            self._tell(now, transfer, status, spread)
        return min(gives_up_at, assembly.deadline, tells_at if assembly.news else NEVER)

    def _hand_on(self, now: float, transfer: _Transfer, assembly: Assembly) -> None:
        try:
            ready = assembly.poll(now)
        except InvalidTag:  # only a holder of the key can bring this about
            self.abort(now, transfer.number, diagnosis.FAILED_DECRYPTION)
            return
        for place, data in ready:
            # Another sink may have lacked more, so the stream can start before this one's offset.
            known = transfer.offset - place.offset
            if known < 0 or (place.final and known > place.length):
                self.abort(now, transfer.number, "the stream does not continue what is stored")
                return
            transfer.offset += max(0, place.length - known)
            self._events.append(Data(transfer.number, data[known:], place.final))
            if place.final:
                transfer.phase = _Phase.STORING
                return

    def _linger(self, now: float, transfer: _Transfer) -> float:
        leaves_at = transfer.heard_at + _LINGER
        if now >= leaves_at:
            self._end(transfer, None)
            return NEVER
        if now >= transfer.told_at + _DONE_INTERVAL:
            self._tell(now, transfer, Done())
        return min(leaves_at, transfer.told_at + _DONE_INTERVAL)

    def _status(self, now: float, assembly: Assembly) -> messages.Status:
        room = self._channel.message_bytes - messages.STATUS_OVERHEAD_BYTES
        return assembly.status(now, room // messages.NEED_BYTES)

    def _tell(
        self, now: float, transfer: _Transfer, message: Message, spread: Spread | None = None
    ) -> None:
        if spread is None:  # an answer: every other one goes wider, in case it is a repeat
            transfer.answers += 1
            spread = Spread.EVERY_LINK if transfer.answers % 2 else Spread.WIDEST
        transfer.told_at = now
        self._channel.send(now, self._name, transfer.origin, transfer.session.seal(message), spread)

    def _end(
        self, transfer: _Transfer, failure: str | None, resumable: bool = False, heard: bool = False
    ) -> None:
        transfer.phase, transfer.assembly = _Phase.ENDED, None
        self.stats.delivered_transfers += failure is None
        self.stats.failed_transfers += failure is not None
        self._events.append(Ending(transfer.number, failure, resumable, heard))
