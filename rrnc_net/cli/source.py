"""`rrnc source`."""

import asyncio
import time
from collections.abc import Collection, Iterable
from contextlib import closing
from typing import Any

import click
import structlog

from rrnc_net.cli import progress, running, summary
from rrnc_net.cli.options import Settings, daemon_options, node_options, transfer_options
from rrnc_net.daemon.files import PathPayload, Payload, Skipped, StreamPayload, Watcher
from rrnc_net.daemon.keyfile import load_key
from rrnc_net.daemon.source import Sending, SourceDaemon
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Network, Role

log = structlog.get_logger()

_SCAN_INTERVAL = 1.0
_REMINDER_SECONDS = 3.0

_EXAMPLES = """\b
Examples:
  rrnc source net.toml --identity alice.id report.pdf photos/
  tar c data | rrnc source net.toml --identity alice.id -
  rrnc source net.toml --identity alice.id --watch outbox
  rrnc source net.toml --identity alice.id --via r1=wwan0 --via r2=wwan1 big.iso
  rrnc source version1.toml --key bob=bob.key --key eve=eve.key big.iso
"""


@click.command("source", epilog=_EXAMPLES)
@node_options
@click.argument("paths", nargs=-1, metavar="PATH...", type=click.Path(readable=False))
@click.option(
    "--key",
    "keys",
    multiple=True,
    type=click.Path(readable=False),
    metavar="[SINK=]FILE",
    help="The key shared with a sink; repeat it for each. A plain FILE serves the sinks not named. "
    "Optional in version 2.",
)
@click.option(
    "--watch",
    type=click.Path(readable=False),
    metavar="DIR",
    help="Keep running, and send each file in DIR once it is completely written.",
)
@click.option(
    "--watch-state",
    type=click.Path(readable=False),
    metavar="FILE",
    help="Where --watch records what it has delivered.  [default: DIR/.rrnc-watch]",
)
@click.option("--name", metavar="NAME", help="The name that - arrives under.  [default: stdin]")
@click.option(
    "--fixed-plan",
    is_flag=True,
    help="Keep the network file's plan, as version 1 does: correct junk, but do not steer.",
)
@transfer_options
@daemon_options
def command(
    paths: tuple[str, ...],
    keys: tuple[str, ...],
    watch: str | None,
    watch_state: str | None,
    name: str | None,
    fixed_plan: bool,
    timeout: float,
    as_json: bool,
    **common: Any,
) -> None:
    """Send files and folders, or standard input (-), to every sink of the network file NET.

    The exit status is 0 only when every sink has confirmed every byte on its disk. Run the same
    command again to resume.
    """
    if bool(paths) == (watch is not None):
        raise click.UsageError("give either PATH... to send, or --watch DIR")
    if "-" in paths and len(paths) > 1:
        raise click.UsageError("standard input (-) cannot be sent together with other paths")
    if watch == "":  # as from an unset shell variable
        raise click.UsageError("--watch is empty; write . for the current folder")
    if watch_state is not None and watch is None:
        raise click.UsageError("--watch-state needs --watch")
    is_stream = paths == ("-",)
    if name is not None and not is_stream:
        raise click.UsageError("--name is for standard input (-); files keep their own names")
    settings = Settings.load(Role.SOURCE, **common, stream=0 if is_stream else None)
    network = settings.network
    daemon = SourceDaemon(
        network,
        _load_keys(network, keys),
        timeout=timeout,
        host=settings.host,
        steer=not fixed_plan,
    )
    if watch is not None:
        with closing(Watcher(watch, watch_state)) as watcher:
            running.run(_watch(daemon, watcher, settings, as_json), stopping_is_success=True)
    payload = StreamPayload(0, name or "stdin") if is_stream else PathPayload(paths)
    running.run(_send_once(daemon, payload, settings, as_json), stopping_is_success=False)


def _load_keys(network: Network, arguments: Iterable[str]) -> dict[str, bytes]:
    files: dict[str | None, str] = {}
    for argument in arguments:
        sink, equals, file = argument.partition("=")
        owner = network.node(sink, Role.SINK).name if equals and "/" not in sink else None
        if owner in files:
            detail = f"for {owner}" if owner else "without a sink; write --key SINK=FILE"
            raise ConfigError(f"--key is given twice {detail}")
        files[owner] = file if owner else argument
    keys = {owner: load_key(file) for owner, file in files.items()}
    chosen = {sink: key for sink in network.sinks if (key := keys.get(sink) or keys.get(None))}
    for sink in network.sinks:
        if sink not in chosen and network.version == 1:
            raise ConfigError(f"no key is given for the sink {sink}; add --key {sink}=FILE")
    return chosen


async def _send_once(
    daemon: SourceDaemon, payload: Payload, settings: Settings, as_json: bool
) -> bool:
    async with running.serving(daemon, settings):
        try:
            return await _send(daemon, payload, settings, as_json)
        except asyncio.CancelledError:  # each sink has had its verdict all the same
            return _is_delivered(daemon)


async def _watch(daemon: SourceDaemon, watcher: Watcher, settings: Settings, as_json: bool) -> bool:
    async with running.serving(daemon, settings):
        while True:
            payload = await asyncio.to_thread(watcher.poll, time.monotonic())
            _log_skipped(watcher.take_skipped())
            if payload is None:
                await asyncio.sleep(_SCAN_INTERVAL)
            elif await _send(daemon, payload, settings, as_json, watcher.served(payload)):
                await asyncio.to_thread(watcher.delivered, payload)
            elif sending := daemon.sending:
                failed = sending.failures.keys()
                served = sending.verdicts.keys() - failed
                watcher.failed(payload, served, blameless=failed <= sending.absent)
                log.info("the files stay queued, and will be sent again")


async def _send(
    daemon: SourceDaemon,
    payload: Payload,
    settings: Settings,
    as_json: bool,
    served: Collection[str] = (),
) -> bool:
    _log_skipped(payload.skipped)
    tally, before = summary.Tally(daemon.stats), daemon.stats.stream_bytes

    def facts(sending: Sending) -> dict[str, float]:
        speed = summary.speed(daemon.stats.stream_bytes - before, sending.seconds)
        return {"files": payload.files, "bytes": payload.file_bytes} | speed

    def log_verdict(sending: Sending, sink: str) -> None:
        if (failure := sending.verdicts[sink]) is None:
            resumed = {"resumed_at": sending.resumed_at} if sending.resumed_at else {}
            log.info("delivered", sink=sink, **facts(sending), **resumed)
        else:
            log.error("not delivered", sink=sink, reason=failure)

    daemon.on_verdict = log_verdict
    reminder = asyncio.get_running_loop().call_later(_REMINDER_SECONDS, _remind, daemon)
    try:
        async with progress.showing(
            "sending", payload.size, lambda: daemon.machine.position, daemon.stats, settings.draws
        ):
            await daemon.send(payload, served)
    finally:
        reminder.cancel()
        if as_json and (sending := daemon.sending):
            summary.print_summary(
                delivered=_is_delivered(daemon),
                sinks={
                    sink: {"delivered": failure is None, "failure": failure}
                    for sink, failure in sending.verdicts.items()
                },
                skipped=[skipped._asdict() for skipped in payload.skipped],
                resumed_at=sending.resumed_at,
                disputes=tally.disputes(),
                **facts(sending) | tally.counts(),
            )
    return _is_delivered(daemon)


def _is_delivered(daemon: SourceDaemon) -> bool:
    sending = daemon.sending
    return sending is not None and sending.verdicts == dict.fromkeys(daemon.network.sinks)


def _remind(daemon: SourceDaemon) -> None:
    if daemon.sending and not daemon.sending.accepted:
        log.info("waiting for a sink to accept the transfer")


def _log_skipped(skipped: Iterable[Skipped]) -> None:
    for path, reason in skipped:
        log.warning("skipped", path=path, reason=reason)
