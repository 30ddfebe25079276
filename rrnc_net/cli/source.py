"""`rrnc source`."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import click
import structlog

from rrnc_net.cli import progress, running, summary
from rrnc_net.cli.options import Settings, daemon_options, node_options, transfer_options
from rrnc_net.daemon.files import PathPayload, Payload, Skipped, StreamPayload, Watcher
from rrnc_net.daemon.keyfile import load_key
from rrnc_net.daemon.source import SourceDaemon
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Network, Role

log = structlog.get_logger()

_SCAN_INTERVAL = 1.0

_EXAMPLES = """\b
Examples:
  rrnc source net.toml --node alice --key bob.key report.pdf photos/
  tar c data | rrnc source net.toml --node alice --key bob.key -
  rrnc source net.toml --node alice --key bob=bob.key --key eve=eve.key big.iso
  rrnc source net.toml --node alice --key bob.key --watch outbox
"""


@click.command("source", epilog=_EXAMPLES)
@node_options
@click.argument("paths", nargs=-1, metavar="PATH...", type=click.Path(readable=False))
@click.option(
    "--key",
    "keys",
    required=True,
    multiple=True,
    type=click.Path(readable=False),
    metavar="[SINK=]FILE",
    help="The key shared with a sink; repeat it for each. A plain FILE serves the sinks not named.",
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
@click.option("--name", default="stdin", show_default=True, help="The name that - arrives under.")
@transfer_options
@daemon_options
def command(
    paths: tuple[str, ...],
    keys: tuple[str, ...],
    watch: str | None,
    watch_state: str | None,
    name: str,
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
    if watch_state is not None and watch is None:
        raise click.UsageError("--watch-state needs --watch")
    settings = Settings.load(**common)
    network = settings.network
    network.node(settings.node, Role.SOURCE)
    daemon = SourceDaemon(network, _load_keys(network, keys), timeout=timeout, bind=settings.bind)
    if watch is not None:
        with closing(Watcher(watch, watch_state)) as watcher:
            running.run(_watch(daemon, watcher, settings, as_json), stopping_is_success=True)
    payload = StreamPayload(0, name) if paths == ("-",) else PathPayload(paths)
    running.run(_send_once(daemon, payload, settings, as_json), stopping_is_success=False)


def _load_keys(network: Network, arguments: Iterable[str]) -> dict[str, bytes]:
    files: dict[str | None, str] = {}
    for argument in arguments:
        sink, equals, file = argument.partition("=")
        owner = network.node(sink, Role.SINK).name if equals and "/" not in sink else None
        if owner in files:
            advice = f"for {owner}" if owner else "without a sink; write --key SINK=FILE"
            raise ConfigError(f"--key is given twice {advice}")
        files[owner] = file if owner else argument
    keys = {owner: load_key(file) for owner, file in files.items()}
    for sink in network.sinks:
        if sink not in keys and None not in keys:
            raise ConfigError(f"no key is given for the sink {sink}; add --key {sink}=FILE")
    return {sink: keys.get(sink) or keys[None] for sink in network.sinks}


async def _send_once(
    daemon: SourceDaemon, payload: Payload, settings: Settings, as_json: bool
) -> bool:
    async with running.serving(daemon, settings):
        return await _send(daemon, payload, settings, as_json)


async def _watch(daemon: SourceDaemon, watcher: Watcher, settings: Settings, as_json: bool) -> bool:
    async with running.serving(daemon, settings):
        while True:
            payload = await asyncio.to_thread(watcher.poll, time.monotonic())
            _log_skipped(watcher.take_skipped())
            if payload is None:
                await asyncio.sleep(_SCAN_INTERVAL)
            elif await _send(daemon, payload, settings, as_json):
                await asyncio.to_thread(watcher.delivered, payload)
            else:
                watcher.failed(payload)
                log.info("the files stay queued, and will be sent again")


async def _send(daemon: SourceDaemon, payload: Payload, settings: Settings, as_json: bool) -> bool:
    _log_skipped(payload.skipped)
    tally, before = summary.Tally(daemon.stats), daemon.stats.stream_bytes
    with progress.showing(
        "sending", payload.size, lambda: daemon.machine.position, daemon.stats, settings.draws
    ):
        sending = await daemon.send(payload)
    facts = {"files": payload.files, "bytes": payload.file_bytes}
    speed = summary.speed(daemon.stats.stream_bytes - before, sending.seconds)
    for sink, failure in sending.verdicts.items():
        if failure is None:
            resumed = {"resumed_at": sending.resumed_at} if sending.resumed_at else {}
            log.info("delivered", sink=sink, **facts, **resumed, **speed)
        else:
            log.error("not delivered", sink=sink, reason=failure)
    if as_json:
        summary.print_summary(
            delivered=not sending.failures,
            sinks={
                sink: {"delivered": failure is None, "failure": failure}
                for sink, failure in sending.verdicts.items()
            },
            skipped=[skipped._asdict() for skipped in payload.skipped],
            resumed_at=sending.resumed_at,
            **facts | speed | tally.counts(),
        )
    return not sending.failures


def _log_skipped(skipped: Iterable[Skipped]) -> None:
    for path, reason in skipped:
        log.warning("skipped", path=path, reason=reason)
