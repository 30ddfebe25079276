"""This node's end of its tunnel with one far node: a source for one flow, and a sink for the other.

A *session* is an endless transfer in each flow, under one random name. The source node begins one
when it has a connection to make, and the sink node answers with its own. When either transfer ends,
so does the session, and all its connections are reset.
"""

from dataclasses import dataclass
from math import inf

from rrnc_net.network.views import tunnel_flows
from rrnc_net.protocol.diagnosis import BEGAN_AGAIN, LOST_THE_STREAM
from rrnc_net.protocol.events import Ending, Event, Parcel, Proposal, Start, Verdict
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import NEVER, Output
from rrnc_net.protocol.sink import Sink
from rrnc_net.protocol.source import Content, Source
from rrnc_net.protocol.stats import TunnelStats
from rrnc_net.protocol.tunnel.connection import Connection
from rrnc_net.protocol.tunnel.dispatcher import Dispatcher
from rrnc_net.protocol.tunnel.frames import FRAME_OVERHEAD_BYTES, PARCEL_OVERHEAD_BYTES
from rrnc_net.protocol.tunnel.multiplexer import Multiplexer
from rrnc_net.protocol.tunnel.stream import Stream
from rrnc_net.protocol.wire import PeerError

IDLE = "the tunnel is idle"

_IDLE_SECONDS = 60.0  # without a connection; a session's keepalives cost some datagrams a second
_NAME_BYTES = 16


@dataclass
class _Session:
    name: bytes
    mux: Multiplexer
    dispatcher: Dispatcher
    used_at: float
    incoming: int = 0  # the sink's number for the far end's transfer
    started: bool = False  # this end's


class TunnelEnd:
    """After each poll, see to the connections of `take_news`. A new one has no `on_news` yet."""

    def __init__(self, links: Links, far: str, key: bytes, timeout: float) -> None:
        self.far, self._dials = far, links.name in links.network.sources
        if self._dials:
            outgoing, incoming = tunnel_flows(links.network, links.name, far)
        else:
            incoming, outgoing = tunnel_flows(links.network, far, links.name)
        self.flows = FlowLinks(links, outgoing), FlowLinks(links, incoming)
        self.source = Source(self.flows[0], {far: key}, timeout)
        self._sink = Sink(self.flows[1], key, timeout)
        self.stats = links.stats.tunnels[far] = TunnelStats()
        self._links = links
        self._session: _Session | None = None
        self._news: list[Connection] = []  # of sessions that are over
        self._sink_due_at = self._source_due_at = 0.0
        self.endings: list[str] = []  # why sessions have ended, until the caller clears it

    @property
    def drained(self) -> bool:
        """Whether the far end has all that programs have written."""
        session = self._session
        if session is None or not (self.stats.up or session.mux.connections):
            return True
        streams = (one for one in session.mux.connections.values() if isinstance(one, Stream))
        return session.dispatcher.idle and not any(stream.unsent_bytes for stream in streams)

    @property
    def has_frames(self) -> bool:
        return bool(self._session and self._session.mux.commons.sending)

    def connect(self, now: float) -> None:
        """Begin a session, unless there is one."""
        if self._session is None:
            self._begin(now, self._links.entropy(_NAME_BYTES))

    def open(self, now: float, service: str, is_mapping: bool = False) -> Connection | None:
        """None if there are too many."""
        self.connect(now)
        assert self._session is not None
        if self._session.mux.is_full:
            return None
        connection = self._session.mux.add(is_mapping)
        connection.open(service)
        return connection

    def hang_up(self, now: float, reason: str) -> None:
        if session := self._session:
            self.reset_all(reason)
            self.source.abort(now, reason)
            self._sink.abort(now, session.incoming, reason)
            self._sink_due_at = self._source_due_at = now

    def reset_all(self, reason: str) -> None:
        """End the session, without a word to the far end."""
        if session := self._session:
            self._session, self.stats.up = None, False
            session.mux.fail(reason)
            self._news += session.mux.commons.news
            self.endings.append(reason)

    def take_news(self) -> list[Connection]:
        news, self._news = self._news, []
        if self._session:
            news += self._session.mux.commons.news
            self._session.mux.commons.news.clear()
        return [one for one in news if one.on_news or one.is_new]

    def advance(self, now: float, output: Output) -> float:
        own = output._replace(events=[])
        if self.flows[1].has_news or now >= self._sink_due_at:
            self.flows[1].has_news = False
            self._sink_due_at = self._sink.advance(now, own)
            self._handle_events(now, own.events)
        deadline = self._dispatch(now, self._session) if self._session else NEVER
        if self.source.in_flight or self.flows[0].has_news or now >= self._source_due_at:
            self.flows[0].has_news = False
            self._source_due_at = self.source.advance(now, own)
            self._handle_events(now, own.events)
        if self._session:
            self._session.dispatcher.in_flight = self.source.in_flight
        return min(deadline, self._sink_due_at, self._source_due_at)

    def _dispatch(self, now: float, session: _Session) -> float:
        if session.mux.connections:
            session.used_at = now
        elif self._dials and now >= session.used_at + _IDLE_SECONDS:
            self.hang_up(now, IDLE)
        if not (session.started and self._session):
            return NEVER
        session.dispatcher.in_flight = self.source.in_flight
        for note, has_frames in session.dispatcher.notes(now, self._note_rate()):
            self.source.send_note(now, note, interactive=has_frames)
        if session.dispatcher.ready_at < NEVER:
            self._source_due_at = now
        return session.dispatcher.deadline

    def _note_rate(self) -> float:
        """A Note takes every link, so what counts is the rate of one."""
        steerer = self.source.steerer
        if steerer is None:
            return inf
        return steerer.rates[0] / len(steerer.plan.in_use(steerer.plan.downstreams))

    def _begin(self, now: float, name: bytes) -> _Session:
        full = generation_bytes(self._links.network)
        longest = full - PARCEL_OVERHEAD_BYTES - FRAME_OVERHEAD_BYTES
        mux = Multiplexer(self._dials, longest, self.stats)
        dispatcher = Dispatcher(mux, self.source.note_bytes, full)
        self._session, self._source_due_at = _Session(name, mux, dispatcher, now), now
        self.source.send(now, Content(name, None, seekable=False, input=dispatcher))
        return self._session

    def _handle_events(self, now: float, events: list[Event]) -> None:
        for event in events:
            session = self._session
            match event:
                case Parcel(transfer, data) if session and transfer == session.incoming:
                    try:
                        session.dispatcher.receive(now, data)
                    except PeerError as error:
                        self._links.stats.drops[error.args[0]] += 1
                        self.hang_up(now, f"{self.far} has broken the tunnel's protocol")
                case Proposal():
                    self._answer(now, event)
                case Start() if session:
                    session.started, self._source_due_at = True, now
                case Ending(transfer, failure) if session and transfer == session.incoming:
                    self.hang_up(now, _in_plain_words(failure or "", self.far))
                case Verdict(_, failure):
                    self.hang_up(now, _in_plain_words(failure or "", self.far))
        events.clear()
        self.stats.up = bool(self._session and self._session.started and self._session.incoming)

    def _answer(self, now: float, proposal: Proposal) -> None:
        session = self._session if self._dials else self._begin(now, proposal.content_id)
        if session and session.name == proposal.content_id:
            session.incoming = proposal.transfer
            self._sink.accept(now, proposal.transfer, 0)
        else:
            self._sink.abort(now, proposal.transfer, "that session is over")
        self._sink_due_at = now


def _in_plain_words(failure: str, far: str) -> str:
    """Each end is both a source and a sink, so those words would mislead."""
    if failure in (BEGAN_AGAIN, LOST_THE_STREAM):
        return f"{far} has restarted"
    _, gave_up, reason = failure.rpartition(" gave up: ")
    return IDLE if IDLE in failure else f"{far} says: {reason}" if gave_up else failure
