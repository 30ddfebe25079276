"""The sink's daemon: an intake for each source above it, and one queue of their news."""

import asyncio
import time
from typing import Self

from rrnc_net.daemon.base import LAST_WORDS_SECONDS, Daemon
from rrnc_net.daemon.files import FolderStore, Store
from rrnc_net.daemon.files.exchange import records
from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.intake import Intake
from rrnc_net.daemon.news import News, Newsroom
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Network, Role
from rrnc_net.network.views import transfer_flow
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.events import Event, SinkEvent
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.sink import Sink


class SinkDaemon(Daemon):
    """Receives into a store, which it closes at its own end.

    A folder takes all sources at once, and any other store one after another. Call `news` over and
    over: a sink whose news is not taken makes its sources wait.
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
        self._compare_plain = compare_plain
        self._newsroom = Newsroom()
        self._intakes: dict[str, Intake] = {}  # by source

    def why_no_offer(self) -> str:
        return self._explain(diagnosis.before_any_offer(self._links, self._timeout))

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self._tasks = [asyncio.create_task(intake.run()) for intake in self._intakes.values()]
        for task in self._tasks:
            self._driver.watch(task)
        return self

    async def __aexit__(self, *_: object) -> None:
        # A source is not told: it waits for this sink to come back, until its timeout.
        for task in self._tasks:
            task.cancel()
        failed_at = max(intake.failed_at for intake in self._intakes.values())
        try:
            await asyncio.sleep(max(0.0, failed_at + LAST_WORDS_SECONDS - time.monotonic()))
        finally:
            await super().__aexit__()
            for intake in self._intakes.values():
                intake.close()

    async def has_news_within(self, seconds: float) -> bool:
        """Wait for news, without taking it. Only time in which the daemon runs counts."""
        timer = asyncio.create_task(self.clock.sleep(seconds))
        try:
            await self._wait_for_news(timer)
        finally:
            timer.cancel()
        return self._newsroom.has_news.is_set()

    async def news(self) -> tuple[str, News]:
        """From this source, a transfer has begun or ended, or a file is there or has failed."""
        await self._wait_for_news()
        return self._newsroom.take()

    async def _wait_for_news(self, *timers: "asyncio.Task[None]") -> None:
        has_news = self._newsroom.has_news
        while not (has_news.is_set() or any(timer.done() for timer in timers)):
            arrival = asyncio.create_task(has_news.wait())
            try:
                await self._driver.wait(arrival, *timers)
            finally:
                arrival.cancel()

    def _build(self, links: Links) -> NodeMachine:
        self._links, store, turn, version = links, self._store, asyncio.Lock(), 1
        for source in self.network.far_ends(self.node.name):
            if isinstance(store, FolderStore):
                store = store.another() if self._intakes else store
                turn, version = asyncio.Lock(), records.VERSION
            flow = FlowLinks(links, transfer_flow(self.network, source))
            sink = Sink(flow, self._key, self._timeout, self._compare_plain, version)
            self._intakes[source] = Intake(
                sink, store, turn, self._driver, self._newsroom, self._explain
            )
        return NodeMachine(links, *(intake.machine for intake in self._intakes.values()))

    def _handle_events(self, events: list[Event]) -> None:
        self._symptoms.check_network_file()
        busy = any(intake.in_transfer for intake in self._intakes.values())
        self._symptoms.check_key(proven=busy or bool(events))
        for event in events:
            assert isinstance(event, SinkEvent)
            self._intakes[event.source].handle(event)
