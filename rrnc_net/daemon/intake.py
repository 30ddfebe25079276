"""A sink's dealings with one source: it carries bytes to a store, and confirms what is kept."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from rrnc_net import limits
from rrnc_net.daemon.driver import Driver
from rrnc_net.daemon.files import DamagedPartialError, FolderStore, Store
from rrnc_net.daemon.files.exchange import records
from rrnc_net.daemon.files.exchange.receiver import Receiver
from rrnc_net.daemon.files.joining import join_small
from rrnc_net.daemon.news import Newsroom, Outcome, Receiving
from rrnc_net.daemon.worker import Worker
from rrnc_net.errors import TransferError
from rrnc_net.protocol.events import Data, Ending, Proposal, SinkEvent
from rrnc_net.protocol.sink import Sink

_NEWS_SECONDS = 0.25  # between looks at what a long write has brought about
_EXPIRY_SECONDS = 3600.0  # between an idle sink's looks at its partial copies


class Intake:
    """It holds `turn` during a transfer. Sources that share a store share that too."""

    def __init__(
        self,
        machine: Sink,
        store: Store,
        turn: asyncio.Lock,
        driver: Driver,
        newsroom: Newsroom,
        explain: Callable[[str], str],
    ) -> None:
        self.machine, self._store, self._turn, self._driver = machine, store, turn, driver
        self._announce = partial(newsroom.announce, machine.links.network.source)
        self._newsroom, self._explain, self.clock = newsroom, explain, driver.clock
        self._worker = Worker()
        self._events: deque[SinkEvent] = deque()
        self._has_events = asyncio.Event()
        self._receiving = Receiving(None, 0.0)
        self._receiver: Receiver | None = None  # in stream version 2
        self._transfer = 0
        self.failed_at = 0.0
        self.in_transfer = False

    def handle(self, event: SinkEvent) -> None:
        self.in_transfer = not isinstance(event, Ending)
        self._events.append(event)
        self._has_events.set()

    def close(self) -> None:
        self._store.close()
        self._worker.close()

    async def run(self) -> None:
        while True:
            if not self._events:
                await self._wait_for_events()
            while self.machine.reply_backlog > limits.REPLY_BACKLOG_BYTES:
                await asyncio.sleep(_NEWS_SECONDS)
            await self._newsroom.wait_for_room()
            event = self._events.popleft()
            try:
                match event:
                    case Proposal() if await self._take_turn():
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

    async def _take_turn(self) -> bool:
        """False if the source has given up meanwhile. Until then, it is told that this is busy."""
        waits = self._turn.locked()
        await self._turn.acquire()
        if gave_up := waits and bool(self._events):
            self._events.popleft()
            self._turn.release()
        return not gave_up

    async def _wait_for_events(self) -> None:
        self._has_events.clear()
        if self.in_transfer or not isinstance(self._store, FolderStore):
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

    async def _open(self, proposal: Proposal) -> None:
        receiving = self._receiving = Receiving(proposal.size, time.monotonic())
        self._announce(receiving)
        links = self.machine.links.node
        store, offset, self._transfer = self._store, 0, proposal.transfer
        if isinstance(store, FolderStore) and proposal.version == records.VERSION:
            index = links.network.sinks.index(links.name)
            self._receiver = await self._worker.run(store.converse, proposal.content_id, index)
        else:
            offset = await self._worker.run(store.open, proposal.content_id, proposal.size)
        receiving.resumed_at = receiving.position = offset
        if limit := links.receive_limit:  # a small transfer is over before it slows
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
        for chunk in join_small(event.data for event in batch):
            self._store.write(chunk)
        if batch[-1].final:
            self._store.commit()

    async def _end(self, ending: Ending) -> None:
        if ending.failure is not None:
            self.failed_at = time.monotonic()
        try:
            await self._worker.run(self._store.release if ending.heard else self._store.suspend)
        finally:
            failure = ending.failure and self._explain(ending.failure)
            self._pass_on()
            self._receiver = None
            self._announce(Outcome(self._receiving, failure, ending.resumable))
            self._turn.release()
