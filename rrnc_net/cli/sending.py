"""`rrnc source` at work: it follows each run, and reports how that ended."""

import asyncio
import logging
import os
import time
from collections.abc import Callable, Collection, Iterable
from typing import Any

import structlog

from rrnc_net.cli import progress, running, summary
from rrnc_net.cli.options import Settings
from rrnc_net.daemon import claim
from rrnc_net.daemon.files import FileSet, Payload, Skipped, Watcher, printable
from rrnc_net.daemon.files.listing import EXCLUDED, LINK, Omissions
from rrnc_net.daemon.source import Sending, SourceDaemon

log = structlog.get_logger()

_POLL_SECONDS = 0.5
_REMINDER_SECONDS = 3.0


class _Run:
    def __init__(self, daemon: SourceDaemon, what: FileSet | Payload) -> None:
        self._daemon, self._what = daemon, what
        self._files = what if isinstance(what, FileSet) else None
        self._tally, self._before = summary.Tally(daemon.stats), daemon.stats.stream_bytes
        self._warned: set[Skipped] = set()  # each transfer lists the files again
        self._dry_run = bool(self._files and self._files.options.dry_run)

    def log_listing(self, omitted: Omissions) -> None:
        log_skipped(one for one in omitted.skipped if one not in self._warned)
        self._warned.update(omitted.skipped)

    def log_verdict(self, sending: Sending, sink: str) -> None:
        facts = self._facts(sending)
        if files := self._files:
            for failure in files.failures_of(sink):
                log.error("failed", sink=sink, path=failure.path, reason=failure.reason)
            for name in files.lacking(sink) if self._dry_run else ():
                log.info("would send", sink=sink, file=printable(name))
            facts |= files.counts(sink)
        left_out = _left_out(self._what.skipped, sink in sending.outdated and self._is_archive)
        if reason := sending.verdicts[sink]:
            log.error("not delivered", sink=sink, reason=reason, **left_out)
        elif self._dry_run:
            log.info("dry run: nothing was sent", sink=sink, **facts, **left_out)
        else:
            resumed = {"resumed_at": sending.resumed_at} if sending.resumed_at else {}
            log.info("delivered", sink=sink, **facts, **resumed, **left_out)

    def print_summary(self, sending: Sending) -> None:
        sent, present = self._files.outcomes() if self._files else ([], [])
        failures = self._files.failures() if self._files else []
        summary.print_summary(
            delivered=succeeded(self._daemon) and not self._dry_run,
            dry_run=self._dry_run,
            sinks={
                sink: {"delivered": failure is None and not self._dry_run, "failure": failure}
                for sink, failure in sending.verdicts.items()
            },
            sent=list(map(os.fsdecode, sent)),
            already_there=list(map(os.fsdecode, present)),
            skipped=[skipped._asdict() for skipped in self._what.skipped],
            failed=[one._asdict() | {"name": os.fsdecode(one.name)} for one in failures],
            resumed_at=sending.resumed_at,
            disputes=self._tally.disputes(),
            **self._facts(sending) | self._tally.counts(),
        )

    @property
    def _is_archive(self) -> bool:
        return bool(self._files and self._files.options.archive)

    def _facts(self, sending: Sending) -> dict[str, Any]:
        speed = summary.speed(self._daemon.stats.stream_bytes - self._before, sending.seconds)
        return {"files": self._what.files, "bytes": self._what.file_bytes} | speed


def _left_out(skipped: Collection[Skipped], sink_is_to_blame: bool) -> dict[str, Any]:
    reasons = [one.reason for one in skipped if one.reason != EXCLUDED]
    facts: dict[str, Any] = {"left_out": len(reasons)} if reasons else {}
    if links := reasons.count(LINK):
        remedy = "-a needs a newer sink" if sink_is_to_blame else "-a keeps links"
        counted = "1 symbolic link was" if links == 1 else f"{links:,} symbolic links were"
        facts["hint"] = f"{counted} left out; {remedy}"
    return facts


def log_skipped(skipped: Iterable[Skipped]) -> None:
    for path, reason in skipped:
        level = logging.DEBUG if reason == EXCLUDED else logging.WARNING
        log.log(level, "skipped", path=path, reason=reason)


def succeeded(daemon: SourceDaemon) -> bool:
    sending = daemon.sending
    return sending is not None and sending.verdicts == dict.fromkeys(daemon.sinks)


class Dispatch:
    def __init__(
        self, make_daemon: Callable[[], SourceDaemon], settings: Settings, as_json: bool
    ) -> None:
        self._make_daemon, self._daemon = make_daemon, make_daemon()
        self._settings, self._as_json = settings, as_json

    async def once(self, what: FileSet | Payload) -> bool:
        async with running.serving(self._daemon, self._settings):
            try:
                return await self._send(what)
            except asyncio.CancelledError:  # each sink has had its verdict all the same
                return succeeded(self._daemon)

    async def watch(self, watcher: Watcher) -> bool:
        while True:
            async with running.serving(self._daemon, self._settings):
                await self._send_changes(watcher)
                while not self._daemon.claim.is_wanted():
                    await self._send_changes(watcher)
            log.info("making way for another rrnc source")
            await asyncio.sleep(3 * claim.RETRY_SECONDS)
            self._daemon = self._make_daemon()

    async def _send_changes(self, watcher: Watcher) -> None:
        files = await asyncio.to_thread(watcher.poll, time.monotonic())
        log_skipped(watcher.take_skipped())
        if files is None:
            await asyncio.sleep(_POLL_SECONDS)
        elif await self._send(files, watcher.served(files)):
            await asyncio.to_thread(watcher.delivered, files)
        elif sending := self._daemon.sending:
            failed = sending.failures.keys()
            served = sending.verdicts.keys() - failed
            if failed <= sending.short:
                await asyncio.to_thread(watcher.partly_delivered, files, served)
            else:
                watcher.failed(files, served, blameless=failed <= sending.absent)
            log.info("the files stay queued, and will be sent again")

    async def _send(self, what: FileSet | Payload, served: Collection[str] = ()) -> bool:
        daemon, run = self._daemon, _Run(self._daemon, what)
        postponed: list[tuple[Sending, str]] = []

        def on_verdict(sending: Sending, sink: str) -> None:
            if len(sending.verdicts) < len(daemon.sinks):
                run.log_verdict(sending, sink)
            else:  # so that it is the last line, after any about the sink's going away
                postponed.append((sending, sink))

        daemon.on_verdict = on_verdict
        reminder = asyncio.get_running_loop().call_later(_REMINDER_SECONDS, self._remind)
        try:
            async with progress.showing(
                "sending", self._progress, daemon.stats, self._settings.draws
            ):
                if isinstance(what, FileSet):
                    what.on_listed = run.log_listing
                    await daemon.send_files(what, served)
                else:
                    await daemon.send(what)
        finally:
            reminder.cancel()
            for verdict in postponed:
                run.log_verdict(*verdict)
            if self._as_json and daemon.sending:
                run.print_summary(daemon.sending)
        return succeeded(daemon)

    def _progress(self) -> tuple[int, int | None]:
        sending = self._daemon.sending
        return sending.feed.progress() if sending and sending.feed else (0, None)

    def _remind(self) -> None:
        if self._daemon.sending and not self._daemon.sending.accepted:
            log.info("waiting for a sink to accept the transfer")
