"""`rrnc sink` at work: it follows each run of the source, and reports how that ended."""

import asyncio
import logging
import time
from collections.abc import Iterable, Sequence

import structlog

from rrnc_net.cli import progress, running, summary
from rrnc_net.cli.options import Settings
from rrnc_net.daemon.files import Delivery, Present, Refusal, printable
from rrnc_net.daemon.sink import Outcome, Receiving, SinkDaemon
from rrnc_net.protocol.stats import Stats

log = structlog.get_logger()

_NAMED_FILES = 20  # of one run; the rest are logged at the debug level


class _Run:
    """What one run of the source has brought, over all the transfers that it takes."""

    def __init__(self, stats: Stats, as_json: bool) -> None:
        self.receiving: Receiving | None = None  # the latest transfer
        self._tally, self._as_json = summary.Tally(stats), as_json
        self._files = self._bytes = self._fresh = 0
        self._names_all = log.is_enabled_for(logging.DEBUG)
        self._received: list[dict[str, object]] = []
        self._failed: list[Refusal] = []

    def begin(self, receiving: Receiving) -> None:
        self.receiving, self._failed = receiving, []  # each transfer tries every file again

    def refuse(self, refusal: Refusal) -> None:
        log.error("failed", file=printable(refusal.name), reason=refusal.reason)
        if self._as_json:
            self._failed.append(refusal)

    def add(self, file: Delivery) -> None:
        self._fresh += 1
        if self._names_all or self._fresh <= _NAMED_FILES:
            write = log.info if self._fresh <= _NAMED_FILES else log.debug
            write("received", file=printable(file.path or file.name), bytes=file.size)
        self._count([file.size], [file])

    def add_present(self, present: Present) -> None:
        self._count(present.sizes, present.deliveries())

    def _count(self, sizes: Sequence[int], files: Iterable[Delivery]) -> None:
        self._files += len(sizes)
        self._bytes += sum(sizes)
        for file in files if self._as_json else ():
            self._received.append({"name": file.name, "bytes": file.size, "blake3": file.blake3})

    def report(self, failure: str | None) -> None:
        receiving = self.receiving or Receiving(None, time.monotonic())
        counts = self._tally.counts()
        seconds = (receiving.stored_at or time.monotonic()) - receiving.began_at
        speed = summary.speed(receiving.stream_bytes, seconds)
        facts = {"files": self._files, "bytes": self._bytes} | speed
        for neighbour, link in counts["links"].items():
            if polluted := link["polluted_packets"]:
                checked = link["checked_packets"]
                log.warning("polluted packets", neighbour=neighbour, packets=polluted, of=checked)
        if failure is None and receiving.dry_run:
            log.info("dry run: nothing was changed")
        elif failure is None:
            resumed = {"resumed_at": receiving.resumed_at} if receiving.resumed_at else {}
            log.info("delivered", **facts, **resumed)
        else:
            log.error("not delivered", reason=failure)
        if self._as_json:
            summary.print_summary(
                delivered=failure is None and not receiving.dry_run,
                dry_run=receiving.dry_run,
                failure=failure,
                received=self._received,
                failed=[refusal._asdict() for refusal in self._failed],
                resumed_at=receiving.resumed_at,
                **facts | counts,
            )

    def interrupt(self) -> bool:
        """Report a signal. Returns whether all was stored, and only the farewell was cut short."""
        receiving = self.receiving
        failure = receiving.shortfall if receiving and receiving.stored_at else running.INTERRUPTED
        self.report(failure)
        return failure is None


class Reception:
    def __init__(self, daemon: SinkDaemon, settings: Settings, as_json: bool) -> None:
        self._daemon, self._settings, self._as_json = daemon, settings, as_json

    async def once(self, timeout: float, patient: bool) -> bool:
        async with running.serving(self._daemon, self._settings):
            run = _Run(self._daemon.stats, self._as_json)
            try:
                return await self._receive(run, None if patient else timeout, timeout)
            except asyncio.CancelledError:
                return run.interrupt()

    async def forever(self, to_stream: bool) -> bool:
        """Output cannot be taken back, so a broken stream is a failure that nothing may follow."""
        async with running.serving(self._daemon, self._settings):
            while True:
                run = _Run(self._daemon.stats, self._as_json)
                try:
                    if not await self._receive(run, None, None) and to_stream:
                        return False
                except asyncio.CancelledError:
                    if run.receiving and not run.interrupt() and to_stream:
                        return False
                    raise

    async def _receive(self, run: _Run, first_wait: float | None, wait: float | None) -> bool:
        outcome = await self._transfer(run, first_wait)
        while outcome.continued:
            if outcome.failure:
                log.warning("transfer broke off, and will be resumed", reason=outcome.failure)
            outcome = await self._transfer(run, wait)
        run.report(outcome.failure)
        return outcome.failure is None

    async def _transfer(self, run: _Run, timeout: float | None) -> Outcome:
        """Wait for the next transfer, and follow it to its end."""
        daemon = self._daemon
        if timeout is not None and not await daemon.has_news_within(timeout):
            return Outcome(
                Receiving(None, time.monotonic()), daemon.why_no_offer(), continued=False
            )
        receiving = await daemon.news()
        assert isinstance(receiving, Receiving)
        run.begin(receiving)
        log.info("transfer begins", bytes=receiving.size)
        draws = self._settings.draws
        async with progress.showing(
            "receiving", lambda: (receiving.position, receiving.size), daemon.stats, draws
        ):
            while True:
                match news := await daemon.news():
                    case Delivery():
                        run.add(news)
                    case Present():
                        run.add_present(news)
                    case Refusal():
                        run.refuse(news)
                    case Outcome():
                        return news
