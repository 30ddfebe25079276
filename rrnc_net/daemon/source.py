"""The source's daemon: it feeds the state machine a stream, and collects the sinks' verdicts."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager, closing
from dataclasses import dataclass, field

from rrnc_net.daemon import feeds, log
from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.feeds import Chunks, Conversation, Feed, Stream
from rrnc_net.daemon.files import FileSet, Payload
from rrnc_net.daemon.host import HostSettings, chosen_sinks
from rrnc_net.daemon.worker import Worker
from rrnc_net.errors import ConfigError, TransferError
from rrnc_net.network.model import Network
from rrnc_net.network.views import transfer_flow
from rrnc_net.protocol.events import Answer, Deferral, Event, Finish, Start, Verdict
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.source import Content, Source

_INTERRUPTED = "it was interrupted"
_TAKES_VERSION_1 = "it takes only stream version 1 (an older release, or --out -)"


@dataclass
class Sending:
    """One run of the source, as far as it has come."""

    began_at: float
    files: FileSet | None = None
    feed: Feed | None = None
    seconds: float = 0.0  # up to the latest verdict
    resumed_at: int = 0
    accepted: bool = False  # by any sink
    verdicts: dict[str, str | None] = field(default_factory=dict)  # None, or why the sink failed
    absent: set[str] = field(default_factory=set)  # the sinks that never answered
    short: set[str] = field(default_factory=set)  # those that lack only the files that failed
    outdated: set[str] = field(default_factory=set)  # those that take only stream version 1

    @property
    def failures(self) -> dict[str, str]:
        return {sink: failure for sink, failure in self.verdicts.items() if failure is not None}


class SourceDaemon(Daemon):
    """Sends one run at a time, `to` these sinks or else to all below it.

    In version 1, `keys` has a key for each. If it is `patient`, it waits while another daemon runs
    its node.
    """

    machine: Source

    def __init__(
        self,
        network: Network,
        keys: Mapping[str, bytes],
        *,
        timeout: float,
        host: HostSettings | None = None,
        steer: bool = True,
        to: Iterable[str] = (),
        patient: bool = False,
    ) -> None:
        name = (host or HostSettings()).source_in(network)
        super().__init__(network, network.nodes[name], host)
        self.sinks, self._patient = chosen_sinks(network, name, to), patient
        missing = [sink for sink in self.sinks if sink not in keys]
        if missing and network.version == 1:
            raise ConfigError(f"no key is given for the sink {missing[0]}")
        self._keys = {sink: keys.get(sink, b"") for sink in self.sinks}
        self._timeout, self._steer = timeout, steer
        self.sending: Sending | None = None  # the latest run, even if it was cancelled
        self.on_verdict: Callable[[Sending, str], None] | None = None  # is told the sink
        self._worker = Worker()
        self._turn = asyncio.Lock()
        self._writable = asyncio.Event()
        self._feeder: asyncio.Task[None] | None = None
        self._run: tuple[Sending, Feed, asyncio.Future[None]] | None = None

    async def __aexit__(self, *_: object) -> None:
        await super().__aexit__()
        async with self._turn:
            self._worker.close()

    async def send(self, payload: Payload) -> Sending:
        """Return once every sink has its verdict. The payload is closed afterwards."""
        with closing(payload):
            async with self._sending(None, ()) as sending:
                await self._offer(sending, self._feed_of(payload), self.sinks)
        return sending

    async def send_chunks(self, content: Content, chunks: Chunks) -> Sending:
        """What `chunks` raises ends the run, and is raised here unless it is a TransferError."""
        async with self._sending(None, ()) as sending:
            await self._offer(sending, Feed(self.machine, content, chunks), self.sinks)
        return sending

    async def send_files(self, files: FileSet, served: Collection[str] = ()) -> Sending:
        """The sinks in `served` have them already, and count as delivered."""
        async with self._sending(files, served) as sending:
            try:
                while sinks := self._without_verdict(sending):
                    if outdated := [sink for sink in sinks if sink in sending.outdated]:
                        await self._fall_back(sending, files, outdated)
                        continue
                    talk = Conversation(
                        self.machine, self.network, self._worker, files, self._driver, self._timeout
                    )
                    await self._offer(sending, talk, sinks)
            finally:
                files.cancel()
                self._worker.run_finally(files.close)
        return sending

    @asynccontextmanager
    async def _sending(
        self, files: FileSet | None, served: Collection[str]
    ) -> AsyncIterator[Sending]:
        async with self._turn:
            sending = self.sending = Sending(
                time.monotonic(), files, verdicts=dict.fromkeys(served)
            )
            try:
                yield sending
            except asyncio.CancelledError:
                for sink in self._without_verdict(sending):
                    self._judge(sending, sink, _INTERRUPTED)
                raise

    def _without_verdict(self, sending: Sending) -> list[str]:
        return [sink for sink in self.sinks if sink not in sending.verdicts]

    def _feed_of(self, payload: Payload) -> Feed:
        return feeds.of_payload(self.machine, self.network, self._worker, payload)

    async def _fall_back(self, sending: Sending, files: FileSet, sinks: list[str]) -> None:
        if files.options.dry_run:
            for sink in sinks:
                self._judge(sending, sink, f"{_TAKES_VERSION_1}, so --dry-run cannot ask it")
            return
        with closing(await self._worker.run(files.plain, sinks)) as payload:
            for sink in sinks:
                if files.options.archive:
                    log.warning("-a cannot be honoured", sink=sink, reason=_TAKES_VERSION_1)
                if files.has_private_files:
                    log.warning(
                        "private files may arrive more open", sink=sink, reason=_TAKES_VERSION_1
                    )
            if payload.size:
                await self._offer(sending, self._feed_of(payload), sinks)
                return
        for sink in sinks:  # version 1 has no empty stream
            self._judge(sending, sink, files.confirm(sink))

    async def _offer(self, sending: Sending, feed: Feed, sinks: Collection[str]) -> None:
        """Return once each of these has its verdict, or has been deferred."""
        driver, finished = self._driver, asyncio.get_running_loop().create_future()
        sending.feed, self._run = feed, (sending, feed, finished)
        self.machine.send(self.clock.now(), feed.content, set(self.sinks) - set(sinks))
        driver.wake()
        try:
            await driver.wait(finished)
        except asyncio.CancelledError:
            self.machine.abort(self.clock.now(), _INTERRUPTED)
            driver.wake()
            await driver.wait(finished)  # a moment, while the sinks are told
            raise
        finally:
            self._run = None
            error = await self._stop_feeding()
        if error:
            raise error

    def _build(self, links: Links) -> NodeMachine:
        flow = FlowLinks(links, transfer_flow(self.network, self.node.name))
        self.machine = Source(flow, self._keys, self._timeout, self._steer)
        return NodeMachine(links, self.machine)

    async def _claim_node(self) -> None:
        if self._patient:
            await self.claim.take_in_turn()
        else:
            self.claim.take()

    def _handle_events(self, events: list[Event]) -> None:
        self._symptoms.check_network_file()
        if self._run is None:
            return
        sending, feed, finished = self._run
        for event in events:
            match event:
                case Start(offset):
                    if self._feeder:
                        self._feeder.cancel()
                    else:
                        sending.resumed_at, sending.accepted = offset, True
                    self._feeder = asyncio.create_task(self._feed(feed.chunks(offset)))
                case Answer(sink, data):
                    feed.handle_answer(sink, data)
                case Deferral(sink, int()):
                    sending.outdated.add(sink)
                case Verdict():
                    self._handle_verdict(sending, event)
                case Finish() if not finished.done():
                    finished.set_result(None)
        feed.after_poll()
        if self.machine.writable:
            self._writable.set()

    def _handle_verdict(self, sending: Sending, verdict: Verdict) -> None:
        self._symptoms.check_disputes()
        sink, failure = verdict.sink, verdict.failure and self._explain(verdict.failure)
        if verdict.absent:
            sending.absent.add(sink)
        if files := sending.files:
            sending.resumed_at = files.had(sink) or sending.resumed_at
            try:
                if failure is None and (failure := files.confirm(sink)):
                    sending.short.add(sink)
            except TransferError as error:
                failure = str(error)
            if failure and not verdict.failure:
                self.machine.stats.delivered_transfers -= 1  # in the poll that counted it
                self.machine.stats.failed_transfers += 1
        self._judge(sending, sink, failure)

    def _judge(self, sending: Sending, sink: str, failure: str | None) -> None:
        sending.verdicts[sink] = failure
        sending.seconds = time.monotonic() - sending.began_at
        if self.on_verdict:
            self.on_verdict(sending, sink)

    async def _feed(self, chunks: Stream) -> None:
        driver, source = self._driver, self.machine
        try:
            async with aclosing(chunks):
                async for chunk in chunks:
                    source.feed(self.clock.now(), chunk)
                    driver.wake()
                    while not source.writable:
                        self._writable.clear()
                        await self._writable.wait()
            source.feed(self.clock.now(), b"")
        except TransferError as error:
            source.abort(self.clock.now(), str(error))
        except Exception:
            source.abort(self.clock.now(), "its input failed")
            raise
        finally:
            driver.wake()

    async def _stop_feeding(self) -> BaseException | None:
        feeder, self._feeder = self._feeder, None
        if feeder is None:
            return None
        feeder.cancel()
        await asyncio.wait([feeder])
        return None if feeder.cancelled() else feeder.exception()
