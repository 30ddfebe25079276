"""`rrnc sink` at work: it follows each run of each source, and reports how that ended."""

import asyncio
import logging
import time
from collections.abc import Iterable, Sequence

import structlog

from rrnc_net.cli import progress, running, summary
from rrnc_net.cli.options import Settings
from rrnc_net.daemon.files import Delivery, Present, Refusal, printable
from rrnc_net.daemon.news import News, Outcome, Receiving
from rrnc_net.daemon.sink import SinkDaemon

log = structlog.get_logger()

_NAMED_FILES = 20  # of one run; the rest are logged at the debug level


class _Run:
    """What one run of a source has brought, over all the transfers that it takes."""

    def __init__(self, source: str | None, tally: summary.Tally, as_json: bool) -> None:
        self._source, self._log = source, log.bind(source=source) if source else log
        self.receiving: Receiving | None = None  # the latest transfer
        self._tally, self._as_json = tally, as_json
        self._files = self._bytes = self._fresh = 0
        self._names_all = log.is_enabled_for(logging.DEBUG)
        self._received: list[dict[str, object]] = []
        self._failed: list[Refusal] = []

    def begin(self, receiving: Receiving) -> None:
        self.receiving, self._failed = receiving, []  # each transfer tries every file again
        self._log.info("transfer begins", bytes=receiving.size)

    def break_off(self, failure: str | None) -> None:
        if failure:
            self._log.warning("transfer broke off, and will be resumed", reason=failure)

    def refuse(self, refusal: Refusal) -> None:
        self._log.error("failed", file=printable(refusal.name), reason=refusal.reason)
        if self._as_json:
            self._failed.append(refusal)

    def add(self, file: Delivery) -> None:
        self._fresh += 1
        if self._names_all or self._fresh <= _NAMED_FILES:
            write = self._log.info if self._fresh <= _NAMED_FILES else self._log.debug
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
            self._log.info("dry run: nothing was changed")
        elif failure is None:
            resumed = {"resumed_at": receiving.resumed_at} if receiving.resumed_at else {}
            self._log.info("delivered", **facts, **resumed)
        else:
            self._log.error("not delivered", reason=failure)
        if self._as_json:
            summary.print_summary(
                delivered=failure is None and not receiving.dry_run,
                source=self._source,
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
        self._runs: dict[str, _Run] = {}  # by source, until each is reported
        self._transfers: dict[str, Receiving] = {}  # under way
        self._failed = False

    async def once(self, timeout: float, patient: bool) -> bool:
        """A run that begins beside the first is seen to its end too."""
        async with running.serving(self._daemon, self._settings):
            self._tally = summary.Tally(self._daemon.stats)
            unoffered = _Run(None, self._tally, self._as_json)
            try:
                wait = None if patient else timeout
                while wait is None or await self._daemon.has_news_within(wait):
                    await self._follow_transfers()
                    if not self._runs:
                        return not self._failed
                    wait = timeout
            except asyncio.CancelledError:
                return _interrupt(self._runs.values() or [unoffered]) and not self._failed
            for run in self._runs.values() or [unoffered]:
                run.report(self._daemon.why_no_offer())
            return False

    async def forever(self, to_stream: bool) -> bool:
        """Output cannot be taken back, so a broken stream is a failure that nothing may follow."""
        async with running.serving(self._daemon, self._settings):
            self._tally = summary.Tally(self._daemon.stats)
            try:
                while not (self._failed and to_stream):
                    await self._follow_transfers()
            except asyncio.CancelledError:
                if _interrupt(self._runs.values()) or not to_stream:
                    raise
            return False

    async def _follow_transfers(self) -> None:
        """Wait for the next transfer, and go on until none is under way."""
        daemon = self._daemon
        self._note(*await daemon.news())
        async with progress.showing(
            "receiving", self._progress, daemon.stats, self._settings.draws
        ):
            while self._transfers:
                self._note(*await daemon.news())

    def _progress(self) -> tuple[int, int | None]:
        sizes = [one.size for one in self._transfers.values()]
        position = sum(one.position for one in self._transfers.values())
        return position, None if None in sizes else sum(filter(None, sizes))

    def _note(self, source: str, news: News) -> None:
        if source not in self._runs:
            self._runs[source] = _Run(source, self._tally, self._as_json)
        run = self._runs[source]
        match news:
            case Receiving():
                self._transfers[source] = news
                run.begin(news)
            case Delivery():
                run.add(news)
            case Present():
                run.add_present(news)
            case Refusal():
                run.refuse(news)
            case Outcome(continued=True):
                del self._transfers[source]
                run.break_off(news.failure)
            case Outcome():
                del self._transfers[source], self._runs[source]
                self._failed |= news.failure is not None
                run.report(news.failure)
                self._tally = summary.Tally(self._daemon.stats)


def _interrupt(runs: Iterable[_Run]) -> bool:
    stored = [run.interrupt() for run in runs]
    return all(stored)
