"""The source's daemon: it feeds the state machine a stream, and collects the sinks' verdicts."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Collection, Mapping
from contextlib import aclosing
from dataclasses import dataclass, field

from rrnc_net import limits
from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.files import Payload
from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.worker import Worker
from rrnc_net.errors import ConfigError, TransferError
from rrnc_net.network.model import Network
from rrnc_net.protocol.events import Event, Finish, Start, Verdict
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.source import Content, Source

# Yields the stream from an offset on, in pieces that are not empty and never change.
Chunks = Callable[[int], AsyncGenerator[bytes | memoryview]]


@dataclass
class Sending:
    """One run of the source, as far as it has come."""

    content: Content
    began_at: float
    seconds: float = 0.0  # up to the latest verdict
    resumed_at: int = 0
    accepted: bool = False  # by any sink
    verdicts: dict[str, str | None] = field(default_factory=dict)  # None, or why the sink failed
    absent: set[str] = field(default_factory=set)  # the sinks that never answered

    @property
    def failures(self) -> dict[str, str]:
        return {sink: failure for sink, failure in self.verdicts.items() if failure is not None}


class SourceDaemon(Daemon[Source]):
    """Sends one run at a time. In version 1, `keys` has a key for each sink."""

    def __init__(
        self,
        network: Network,
        keys: Mapping[str, bytes],
        *,
        timeout: float,
        host: HostSettings | None = None,
        steer: bool = True,
    ) -> None:
        super().__init__(network, network.nodes[network.source], host)
        missing = [sink for sink in network.sinks if sink not in keys]
        if missing and network.version == 1:
            raise ConfigError(f"no key is given for the sink {missing[0]}")
        self._keys = {sink: keys.get(sink, b"") for sink in network.sinks}
        self._timeout, self._steer = timeout, steer
        self.sending: Sending | None = None  # the latest run, even if it was cancelled
        self.on_verdict: Callable[[Sending, str], None] | None = None  # is told the sink
        self._worker = Worker()
        self._turn = asyncio.Lock()
        self._writable = asyncio.Event()
        self._feeder: asyncio.Task[None] | None = None
        self._run: tuple[Sending, Chunks, asyncio.Future[None]] | None = None

    async def __aexit__(self, *_: object) -> None:
        await super().__aexit__()
        async with self._turn:
            self._worker.close()

    async def send(self, payload: Payload, served: Collection[str] = ()) -> Sending:
        """Return once every sink has its verdict. The payload is closed afterwards.

        The sinks in `served`, which must not be all, have it already and count as delivered.
        """
        whole = generation_bytes(self.network)
        limit = max(1, limits.READ_AHEAD_CHUNK_BYTES // whole) * whole  # so that none is joined

        async def chunks(offset: int) -> AsyncGenerator[bytes | memoryview]:
            await self._worker.run(payload.seek, offset)
            while chunk := await self._worker.run(payload.read, limit):
                yield chunk

        try:
            content = Content(payload.content_id, payload.size, payload.seekable)
            return await self.send_chunks(content, chunks, served)
        finally:
            payload.close()

    async def send_chunks(
        self, content: Content, chunks: Chunks, served: Collection[str] = ()
    ) -> Sending:
        """What `chunks` raises ends the run, and is raised here unless it is a TransferError."""
        async with self._turn:
            driver = self._driver
            sending = Sending(content, time.monotonic(), verdicts=dict.fromkeys(served))
            finished = asyncio.get_running_loop().create_future()
            self.sending, self._run = sending, (sending, chunks, finished)
            self.machine.send(self.clock.now(), content, served)
            driver.wake()
            try:
                await driver.wait(finished)
            except asyncio.CancelledError:
                self.machine.abort(self.clock.now(), "it was interrupted")
                driver.wake()
                await driver.wait(finished)  # a moment, while the sinks are told
                raise
            finally:
                self._run = None
                error = await self._stop_feeding()
            if error:
                raise error
            return sending

    def _build(self, links: Links) -> Source:
        return Source(links, self._keys, self._timeout, self._steer)

    def _handle_events(self, events: list[Event]) -> None:
        self._symptoms.check_network_file()
        if self._run is None:
            return
        sending, chunks, finished = self._run
        for event in events:
            match event:
                case Start(offset):
                    if self._feeder:
                        self._feeder.cancel()
                    else:
                        sending.resumed_at, sending.accepted = offset, True
                    self._feeder = asyncio.create_task(self._feed(chunks(offset)))
                case Verdict(sink, failure, absent):
                    self._symptoms.check_disputes()
                    sending.verdicts[sink] = failure and self._explain(failure)
                    if absent:
                        sending.absent.add(sink)
                    sending.seconds = time.monotonic() - sending.began_at
                    if self.on_verdict:
                        self.on_verdict(sending, sink)
                case Finish() if not finished.done():
                    finished.set_result(None)
        if self.machine.writable:
            self._writable.set()

    async def _feed(self, chunks: AsyncGenerator[bytes | memoryview]) -> None:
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
