"""The source: it brings one stream to every sink, in as many transfers as that takes.

- A transfer begins with a handshake with each sink, and starts at the least offset that they lack.
- One sink does not hold up the others: if it is late or stalls, it waits for the next transfer.
  A stream that cannot be read twice waits for it instead, until its timeout.
- Each sink gets one Verdict. Finish follows the last.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

from rrnc_net.coding.mixing import Entropy
from rrnc_net.network.model import Network
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.endpoint import Endpoint
from rrnc_net.protocol.events import Finish, Start, Verdict
from rrnc_net.protocol.generations import TransferKeys
from rrnc_net.protocol.links import DEFAULT_ROOM_BYTES
from rrnc_net.protocol.machine import NEVER, Batches
from rrnc_net.protocol.messages import Offer
from rrnc_net.protocol.peer import Peer, Phase
from rrnc_net.protocol.sealing import KEY_BYTES, End, Envelope
from rrnc_net.protocol.window import Window
from rrnc_net.protocol.wire import PeerError

_LATE_AFTER = 2.0  # how long the first sink to accept waits for the others
_STALLED_AFTER = 4.0
_FAREWELL = 0.12  # the most time that the last messages get to leave

_SHAKING_HANDS = (Phase.GREETING, Phase.OFFERING)


@dataclass(frozen=True)
class Content:
    identity: bytes  # equal for equal streams, so that a sink can resume
    size: int | None
    seekable: bool


class Source(Endpoint):
    def __init__(
        self,
        network: Network,
        keys: Mapping[str, bytes],
        entropy: Entropy,
        timeout: float,
        room: int = DEFAULT_ROOM_BYTES,
    ) -> None:
        super().__init__(network, network.source, keys, End.SOURCE, entropy, room)
        self._network, self._keys, self._entropy, self._timeout = network, keys, entropy, timeout
        self._content = Content(b"", None, False)
        self._peers: list[Peer] = []  # those without a Verdict
        self._by_token: dict[bytes, Peer] = {}
        self._transfer_key = b""
        self._window: Window | None = None
        self._started = False
        self._start_by = self._finish_by = NEVER

    @property
    def hungry(self) -> bool:
        """Whether to `feed` more."""
        return self._window is not None and self._window.input.hungry

    @property
    def position(self) -> int:
        """How far into the stream the sinks are."""
        return self._window.position if self._window else 0

    def send(self, now: float, content: Content, skip: Collection[str] = ()) -> None:
        """Begin a run to all sinks but `skip`. An earlier run then gets no Finish."""
        fingerprint = self._network.fingerprint
        self._content, self._started, self._finish_by = content, False, NEVER
        self._peers = [
            Peer(now, sink, key, self._channel, fingerprint, self._entropy, self._timeout)
            for sink, key in self._keys.items()
            if sink not in skip
        ]
        self._begin_transfer(now)

    def feed(self, now: float, data: bytes | memoryview) -> None:
        """The next bytes since the latest Start; none at the end. They must not change after."""
        if self._window:
            self._window.input.feed(now, data)

    def abort(self, now: float, reason: str) -> None:
        for peer in self._peers:
            if not peer.settled:
                peer.fail(now, reason)

    def _handle_envelope(self, now: float, envelope: Envelope, origin: Hashable) -> None:
        peer = self._by_token.get(envelope.token)
        if peer is None:
            raise PeerError("stale-session")
        status = peer.receive(now, envelope)
        if status and self._window:
            self._window.handle_status(now, peer.name, status)

    def _advance(self, now: float, batches: Batches) -> float:
        deadline = NEVER
        for peer in list(self._peers):
            self._watch(now, peer)
        if self._peers:
            self._steer(now)
            deadline = min(self._start_by, *(min(p.asks_at, p.gives_up_at) for p in self._peers))
        if self._window:
            deadline = min(deadline, self._send_stages(now, self._window, batches))
        if self._finish_by != NEVER:
            self.links.transmit(now, batches)
            outlets = self.links.outlets.values()
            quiet = self._channel.uses_side or all(o.drained or not o.responsive for o in outlets)
            if quiet or now >= self._finish_by:
                self._finish_by = NEVER
                self._events.append(Finish())
        return min(deadline, self._finish_by)

    def _send_stages(self, now: float, window: Window, batches: Batches) -> float:
        window.expire(now)
        self.links.transmit(now, batches)
        # After some stages there may be more, once what has arrived meanwhile is read.
        return now if window.send_stages(now) else window.deadline(now)

    def _watch(self, now: float, peer: Peer) -> None:
        if now >= peer.gives_up_at:
            peer.fail(now, diagnosis.at_source(now, self.links, peer, self._timeout))
        elif peer.phase is Phase.PARKED and self._started and not self._content.seekable:
            peer.fail(now, "it lost the transfer, and a stream cannot be sent again")
        elif peer.phase is Phase.RECEIVING and self._holds_others_up(now, peer):
            peer.park(now)
        if now >= peer.asks_at:
            peer.ask(now)

        window = self._window
        if window and peer.phase is not Phase.RECEIVING and peer.name in window.ledgers:
            window.dismiss(now, peer.name)
            if not window.ledgers:
                window.cancel()
                self._window = None
        if peer.settled:
            self._peers.remove(peer)
            self.stats.failed_transfers += peer.phase is Phase.FAILED
            self.stats.delivered_transfers += peer.phase is Phase.DELIVERED
            self._events.append(Verdict(peer.name, peer.failure, peer.heard_at == -NEVER))
            if not self._peers:
                self._start_by, self._finish_by = NEVER, now + _FAREWELL

    def _holds_others_up(self, now: float, peer: Peer) -> bool:
        patience = min(_STALLED_AFTER, self._timeout / 2)
        if not self._content.seekable:
            return False
        if now - peer.progress_at > patience and any(other.returned for other in self._peers):
            return True
        return (
            now - min(peer.progress_at, peer.blocked_at) > patience
            and self._window is not None
            and not self._window.input.exhausted
            and any(
                other.phase is Phase.RECEIVING
                and other.blocked_at == NEVER
                and not self._window.ledgers[other.name].debts
                for other in self._peers
                if other is not peer
            )
        )

    def _steer(self, now: float) -> None:
        """Between transfers: begin the next, and start it once the sinks are ready."""
        if self._window:
            return
        ready = [peer for peer in self._peers if peer.phase is Phase.READY]
        late = [peer for peer in self._peers if peer.phase in _SHAKING_HANDS]
        parked = len(self._peers) - len(ready) - len(late)
        if parked and not (ready and self._content.seekable):
            self._begin_transfer(now)
        elif ready and (not late or now >= self._start_by):
            for peer in late:
                peer.park(now)
            self._start(now, ready)
        elif not ready:
            self._start_by = NEVER
        elif self._content.seekable:
            self._start_by = min(self._start_by, now + min(_LATE_AFTER, self._timeout / 2))

    def _begin_transfer(self, now: float) -> None:
        self._transfer_key = self._entropy(KEY_BYTES)
        self._start_by = NEVER
        for peer in self._peers:
            peer.greet(now, Offer(self._content.identity, self._content.size, self._transfer_key))
        self._by_token = {peer.token: peer for peer in self._peers}

    def _start(self, now: float, peers: list[Peer]) -> None:
        offset = min(peer.offset for peer in peers)
        for peer in peers:
            peer.phase, peer.generations = Phase.RECEIVING, 0
        keys = TransferKeys(self._network, self._transfer_key)
        room = self._channel.message_bytes
        self._window = Window(self.links, keys, peers, offset, room, self._entropy)
        self._started, self._start_by = True, NEVER
        self._events.append(Start(offset))
