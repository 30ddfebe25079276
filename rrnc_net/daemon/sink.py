"""The sink's daemon: it carries decoded bytes to a store, and confirms what the store has kept."""

import asyncio
import time
from collections import deque
from dataclasses import dataclass
from typing import Self

from rrnc_net import limits
from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.files import DamagedPartialError, Delivery, Store
from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.worker import Worker
from rrnc_net.errors import ConfigError, TransferError
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.events import Data, Ending, Event, Proposal
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.sink import Sink

_LAST_WORDS = 0.1  # for an Abort to leave, before the sockets close


@dataclass
class Receiving:
    """One transfer, from its offer on. `position` moves as it is stored."""

    size: int | None
    began_at: float
    resumed_at: int = 0
    position: int = 0
    stored_at: float | None = None  # when all of it was verified and on disk


@dataclass(frozen=True)
class Outcome:
    receiving: Receiving
    failure: str | None
    continued: bool  # the source goes on with the same run, in a new transfer


News = Receiving | Delivery | Outcome


class SinkDaemon(Daemon[Sink]):
    """Receives into a store, which it closes at its own end.

    Call `news` over and over: a sink whose news is not taken makes its source wait.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        key: bytes,
        store: Store,
        *,
        timeout: float,
        host: HostSettings | None = None,
        compare_plain: bool = False,
    ) -> None:
        super().__init__(network, network.node(name, Role.SINK), host)
        if not key and network.version == 1:
            raise ConfigError("the network file is of version 1, so a sink needs its key")
        self._key, self._store, self._timeout = key, store, timeout
        self._worker = Worker()
        self._compare_plain = compare_plain
        self._events: deque[Event] = deque()
        self._has_events = asyncio.Event()
        self._news: deque[News] = deque()
        self._has_news, self._news_taken = asyncio.Event(), asyncio.Event()
        self._receiving = Receiving(None, 0.0)
        self._failed_at = 0.0
        self._in_transfer = False

    def why_no_offer(self) -> str:
        return self._explain(diagnosis.before_any_offer(self.machine.links, self._timeout))

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self._storer = asyncio.create_task(self._store_events())
        self._driver.watch(self._storer)
        return self

    async def __aexit__(self, *_: object) -> None:
        # The source is not told: it waits for this sink to come back, until its timeout.
        self._storer.cancel()
        try:
            await asyncio.sleep(max(0.0, self._failed_at + _LAST_WORDS - time.monotonic()))
        finally:
            await super().__aexit__()
            self._store.close()
            self._worker.close()

    async def has_news_within(self, seconds: float) -> bool:
        """Wait for news, without taking it. Only time in which the daemon runs counts."""
        timer = asyncio.create_task(self.clock.sleep(seconds))
        try:
            await self._wait_for_news(timer)
        finally:
            timer.cancel()
        return bool(self._news)

    async def news(self) -> News:
        """A transfer has begun, a file stands under its final name, or a transfer has ended."""
        await self._wait_for_news()
        self._news_taken.set()
        return self._news.popleft()

    async def _wait_for_news(self, *timers: "asyncio.Task[None]") -> None:
        while not (self._news or any(timer.done() for timer in timers)):
            self._has_news.clear()
            arrival = asyncio.create_task(self._has_news.wait())
            try:
                await self._driver.wait(arrival, *timers)
            finally:
                arrival.cancel()

    def _build(self, links: Links) -> Sink:
        return Sink(links, self._key, self._timeout, self._compare_plain)

    def _handle_events(self, events: list[Event]) -> None:
        self._symptoms.check_network_file()
        self._symptoms.check_key(proven=self._in_transfer or bool(events))
        if events:
            self._in_transfer = not isinstance(events[-1], Ending)
            self._events.extend(events)
            self._has_events.set()

    async def _store_events(self) -> None:
        while True:
            while not self._events:
                self._has_events.clear()
                await self._has_events.wait()
            while len(self._news) > limits.UNTAKEN_NEWS:
                self._news_taken.clear()
                await self._news_taken.wait()
            event = self._events.popleft()
            assert isinstance(event, Proposal | Data | Ending)
            try:
                match event:
                    case Proposal():
                        await self._open(event)
                    case Data():
                        await self._write(event)
                    case Ending():
                        await self._end(event)
            except TransferError as error:
                retry = isinstance(error, DamagedPartialError)
                self.machine.abort(self.clock.now(), event.transfer, str(error), retry)
            self._driver.wake_within_interval()
            self._announce(*self._store.take_deliveries())

    def _announce(self, *news: News) -> None:
        if news:
            self._news.extend(news)
            self._has_news.set()

    async def _open(self, proposal: Proposal) -> None:
        receiving = self._receiving = Receiving(proposal.size, time.monotonic())
        self._announce(receiving)
        offset = await self._worker.run(self._store.open, proposal.content_id, proposal.size)
        receiving.resumed_at = receiving.position = offset
        if limit := self.machine.links.receive_limit:  # a small transfer is over before it slows
            await self.clock.sleep(limit.debt_seconds(self.clock.now()))
        self.machine.accept(self.clock.now(), proposal.transfer, offset)

    async def _write(self, first: Data) -> None:
        batch, size = [first], len(first.data)
        while self._events and size < limits.WRITE_BATCH_BYTES:
            following = self._events[0]
            if not isinstance(following, Data):
                break
            batch.append(following)
            size += len(following.data)
            self._events.popleft()
        await self._worker.run(self._write_all, batch)
        self._receiving.position += size
        self.machine.consumed(first.transfer, len(batch))
        if batch[-1].final:
            self._receiving.stored_at = time.monotonic()
            self.machine.confirm(self.clock.now(), first.transfer)

    def _write_all(self, batch: list[Data]) -> None:
        # The copy pays: BLAKE3 is twice as fast on large pieces.
        self._store.write(b"".join(event.data for event in batch))
        if batch[-1].final:
            self._store.commit()

    async def _end(self, ending: Ending) -> None:
        if ending.failure is not None:
            self._failed_at = time.monotonic()
        try:
            await self._worker.run(self._store.release if ending.heard else self._store.suspend)
        finally:
            failure = ending.failure and self._explain(ending.failure)
            outcome = Outcome(self._receiving, failure, ending.resumable)
            self._announce(*self._store.take_deliveries(), outcome)
