"""The sink's daemon: it carries decoded bytes to a store, and confirms what the store has kept."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from rrnc_net import limits
from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.files import (
    DamagedPartialError,
    Delivery,
    FolderStore,
    Present,
    Refusal,
    Store,
)
from rrnc_net.daemon.files.exchange import records
from rrnc_net.daemon.files.exchange.receiver import Receiver
from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.worker import Worker
from rrnc_net.errors import ConfigError, TransferError
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.events import Data, Ending, Event, Proposal
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.sink import Sink

_LAST_WORDS = 0.1  # for an Abort to leave, before the sockets close
_NEWS_SECONDS = 0.25  # between looks at what a long write has brought about
_EXPIRY_SECONDS = 3600.0  # between an idle sink's looks at its partial copies


@dataclass
class Receiving:
    """One transfer, from its offer on. `position` moves as it is stored."""

    size: int | None
    began_at: float
    resumed_at: int = 0
    position: int = 0
    stream_bytes: int = 0  # that this transfer has brought
    stored_at: float | None = None  # when all that could be taken was verified and on disk
    shortfall: str | None = None  # why that was not everything
    dry_run: bool = False


@dataclass(frozen=True)
class Outcome:
    receiving: Receiving
    failure: str | None
    continued: bool  # the source goes on with the same run, in a new transfer


News = Receiving | Delivery | Present | Refusal | Outcome


def _weight(news: News) -> int:
    return 1 + len(news.names) if isinstance(news, Present) else 1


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
        self._untaken = 0
        self._has_news, self._news_taken = asyncio.Event(), asyncio.Event()
        self._receiving = Receiving(None, 0.0)
        self._receiver: Receiver | None = None  # in stream version 2
        self._transfer = 0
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
        """A transfer has begun, a file is there or has failed, or a transfer has ended."""
        await self._wait_for_news()
        self._news_taken.set()
        self._untaken -= _weight(self._news[0])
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
        version = records.VERSION if isinstance(self._store, FolderStore) else 1
        return Sink(links, self._key, self._timeout, self._compare_plain, version)

    def _handle_events(self, events: list[Event]) -> None:
        self._symptoms.check_network_file()
        self._symptoms.check_key(proven=self._in_transfer or bool(events))
        if events:
            self._in_transfer = not isinstance(events[-1], Ending)
            self._events.extend(events)
            self._has_events.set()

    async def _store_events(self) -> None:
        while True:
            if not self._events:
                await self._wait_for_events()
            while self.machine.reply_backlog > limits.REPLY_BACKLOG_BYTES:
                await asyncio.sleep(_NEWS_SECONDS)
            while self._untaken > limits.UNTAKEN_NEWS:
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
            self._pass_on()

    async def _wait_for_events(self) -> None:
        self._has_events.clear()
        if self._in_transfer or not isinstance(self._store, FolderStore):
            await self._has_events.wait()
        while not self._events:
            assert isinstance(self._store, FolderStore)
            await self._worker.run(self._store.expire)
            with suppress(TimeoutError):
                async with asyncio.timeout(_EXPIRY_SECONDS):
                    await self._has_events.wait()

    def _pass_on(self) -> None:
        """What the store has to tell the program, and the source."""
        self._announce(*self._store.take_deliveries())
        if receiver := self._receiver:
            self._announce(*(receiver.refusals.popleft() for _ in range(len(receiver.refusals))))
            receiving = self._receiving
            receiving.dry_run = receiver.dry_run
            if mark := receiver.mark:
                receiving.position, receiving.size, receiving.resumed_at = mark
            if answers := receiver.answers.take():
                self.machine.reply(self._transfer, answers)
                self._driver.wake()

    def _announce(self, *news: News) -> None:
        if news:
            self._news.extend(news)
            self._untaken += sum(map(_weight, news))
            self._has_news.set()

    async def _open(self, proposal: Proposal) -> None:
        receiving = self._receiving = Receiving(proposal.size, time.monotonic())
        self._announce(receiving)
        store, offset, self._transfer = self._store, 0, proposal.transfer
        if isinstance(store, FolderStore) and proposal.version == records.VERSION:
            index = self.network.sinks.index(self.node.name)
            self._receiver = await self._worker.run(store.converse, proposal.content_id, index)
        else:
            offset = await self._worker.run(store.open, proposal.content_id, proposal.size)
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
        self._look_again_later()
        try:
            await self._worker.run(self._write_all, batch)
        finally:
            self._look.cancel()
        receiving, receiver = self._receiving, self._receiver
        receiving.stream_bytes += size
        receiving.position += 0 if receiver else size
        self.machine.consumed(first.transfer, len(batch))
        if batch[-1].final:
            self._pass_on()
            receiving.stored_at = time.monotonic()
            receiving.shortfall = receiver.shortfall if receiver else None
            self.machine.confirm(self.clock.now(), first.transfer, receiving.shortfall)

    def _look_again_later(self) -> None:
        def look() -> None:
            self._pass_on()
            self._look_again_later()

        self._look = asyncio.get_running_loop().call_later(_NEWS_SECONDS, look)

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
            self._pass_on()
            self._receiver = None
            self._announce(Outcome(self._receiving, failure, ending.resumable))
