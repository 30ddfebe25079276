"""What the source's daemon feeds its state machine in one run."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress

from rrnc_net import limits
from rrnc_net.daemon.driver import Driver
from rrnc_net.daemon.files import FileSet, Payload
from rrnc_net.daemon.files.exchange import records
from rrnc_net.daemon.files.exchange.sender import Sender
from rrnc_net.daemon.worker import Worker
from rrnc_net.errors import TransferError
from rrnc_net.network.model import Network
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.protocol.source import Content, Source

Stream = AsyncGenerator[bytes | memoryview]
# Yields the stream from an offset on, in pieces that are not empty and never change.
Chunks = Callable[[int], Stream]

_PATIENCE_SECONDS = 10.0  # that sinks wait for another's answers: enough to hash some 10 GB
_RECHECK_SECONDS = 0.5


class Feed:
    """A stream that goes one way."""

    def __init__(self, source: Source, content: Content, chunks: Chunks) -> None:
        self.content, self.chunks, self._source = content, chunks, source

    def progress(self) -> tuple[int, int | None]:
        return self._source.position, self.content.size

    def handle_answer(self, sink: str, data: bytes) -> None:
        pass

    def after_poll(self) -> None:
        pass


def of_payload(source: Source, network: Network, worker: Worker, payload: Payload) -> Feed:
    whole = generation_bytes(network)
    limit = max(1, limits.READ_AHEAD_CHUNK_BYTES // whole) * whole  # so that none is joined

    async def chunks(offset: int) -> Stream:
        await worker.run(payload.seek, offset)
        while chunk := await worker.run(payload.read, limit):
            yield chunk

    return Feed(source, Content(payload.content_id, payload.size, payload.seekable), chunks)


class Conversation(Feed):
    """Stream version 2, which depends on the sinks' answers. Each transfer begins it anew."""

    def __init__(
        self,
        source: Source,
        network: Network,
        worker: Worker,
        files: FileSet,
        driver: Driver,
        timeout: float,
    ) -> None:
        content = Content(files.content_id, None, seekable=True, version=records.VERSION)
        super().__init__(source, content, self._begin)
        self._network, self._worker, self._files, self._driver = network, worker, files, driver
        self._patience = min(_PATIENCE_SECONDS, timeout / 2)
        self._sender: Sender | None = None
        self._news = asyncio.Event()

    def progress(self) -> tuple[int, int | None]:
        return (self._sender.position, self._sender.size) if self._sender else (0, None)

    def handle_answer(self, sink: str, data: bytes) -> None:
        try:
            self._files.receive(sink, data)
        except TransferError as error:
            self._source.abort(self._driver.clock.now(), str(error), sink)
            self._driver.wake()
        self._news.set()

    def after_poll(self) -> None:
        for peer in self._sender.ledger.active() if self._sender else ():
            if peer.name not in self._source.receivers:
                peer.active = False
                self._news.set()

    def _begin(self, _: int) -> Stream:
        places = {sink: self._network.sinks.index(sink) for sink in self._source.receivers}
        self._sender = self._files.converse(places)
        return self._converse(self._sender)

    async def _converse(self, sender: Sender) -> Stream:
        clock = self._driver.clock
        began_at = clock.now()
        blamed_seconds: dict[str, float] = defaultdict(float)
        while not sender.ended:
            for chunk in await self._worker.run(sender.read, limits.READ_AHEAD_CHUNK_BYTES):
                yield chunk
            if sender.waiting:
                self._source.flush()
                self._driver.wake()
            while sender.waiting and (late := sender.unanswered()):
                since, others_wait = clock.now(), len(late) < len(sender.ledger.active())
                self._news.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_RECHECK_SECONDS):
                        await self._news.wait()
                # However it spreads its delays, one sink can at most double the others' time.
                for sink in late if others_wait else ():
                    blamed_seconds[sink] += clock.now() - since
                    if blamed_seconds[sink] > max(self._patience, (clock.now() - began_at) / 2):
                        self._source.set_aside(clock.now(), sink)
                        self._driver.wake()
