"""`rrnc sink`."""

import asyncio
from typing import Any

import click
import structlog
from click.core import ParameterSource

from rrnc_net.cli import progress, running, summary
from rrnc_net.cli.options import Settings, daemon_options, node_options, transfer_options
from rrnc_net.daemon.driver import now
from rrnc_net.daemon.files import Delivery, FolderStore, StreamStore, printable
from rrnc_net.daemon.keyfile import load_key
from rrnc_net.daemon.sink import Outcome, Receiving, SinkDaemon
from rrnc_net.network.model import Role

log = structlog.get_logger()

_NAMED_FILES = 20  # of one transfer; the rest are logged at the debug level

_EXAMPLES = """\b
Examples:
  rrnc sink net.toml --node bob --key bob.key --out inbox
  rrnc sink net.toml --node bob --key bob.key --out - --once | tar x
"""


@click.command("sink", epilog=_EXAMPLES)
@node_options
@click.option(
    "--key",
    required=True,
    type=click.Path(readable=False),
    metavar="FILE",
    help="The key shared with the source.",
)
@click.option(
    "--out",
    required=True,
    type=click.Path(readable=False),
    metavar="DIR",
    help="The folder to receive into, or - for standard output.",
)
@click.option(
    "--once",
    is_flag=True,
    help="Exit after one run of the source. It is waited for without end, unless --timeout is "
    "given.",
)
@click.option("--overwrite", is_flag=True, help="Replace existing files that differ.")
@click.option("--compare-plain", is_flag=True, hidden=True)  # for the demos
@transfer_options
@daemon_options
def command(
    key: str,
    out: str,
    once: bool,
    overwrite: bool,
    compare_plain: bool,
    timeout: float,
    as_json: bool,
    **common: Any,
) -> None:
    """Receive what the source of the network file NET sends.

    A file gets its name only when all of it is verified and on disk.
    """
    if as_json and out == "-":
        raise click.UsageError("--json and --out - cannot both have standard output")
    settings = Settings.load(**common)
    settings.network.node(settings.node, Role.SINK)
    daemon = SinkDaemon(
        settings.network,
        settings.node,
        load_key(key),
        StreamStore(1) if out == "-" else FolderStore(out, overwrite),
        timeout=timeout,
        bind=settings.bind,
        compare_plain=compare_plain,
    )
    given = click.get_current_context().get_parameter_source("timeout") != ParameterSource.DEFAULT
    reception = _Reception(daemon, settings, as_json)
    if once:
        running.run(reception.once(timeout, patient=not given), stopping_is_success=False)
    running.run(reception.forever(to_stream=out == "-"), stopping_is_success=True)


class _Reception:
    def __init__(self, daemon: SinkDaemon, settings: Settings, as_json: bool) -> None:
        self._daemon, self._settings, self._as_json = daemon, settings, as_json

    async def once(self, timeout: float, patient: bool) -> bool:
        async with running.serving(self._daemon, self._settings):
            outcome = await self._transfer(None if patient else timeout)
            while outcome.continued:
                outcome = await self._transfer(timeout)
            return outcome.failure is None

    async def forever(self, to_stream: bool) -> bool:
        async with running.serving(self._daemon, self._settings):
            while True:
                outcome = await self._transfer(None)
                # Output cannot be taken back, so nothing may follow a broken stream.
                if to_stream and outcome.failure and not outcome.continued:
                    return False

    async def _transfer(self, patience: float | None) -> Outcome:
        """Wait for the next transfer, follow it to its end, and report it."""
        daemon = self._daemon
        tally = summary.Tally(daemon.stats)
        files: list[Delivery] = []
        try:
            async with asyncio.timeout(patience):
                news = await daemon.news()
        except TimeoutError:
            news = Outcome(Receiving(None, now()), daemon.why_no_offer(), continued=False)
        assert isinstance(news, Receiving | Outcome)
        if isinstance(news, Receiving):
            news = await self._follow(news, files)
        self._report(news, files, tally.counts())
        return news

    async def _follow(self, receiving: Receiving, files: list[Delivery]) -> Outcome:
        daemon, draws = self._daemon, self._settings.draws
        log.info("transfer begins", bytes=receiving.size)
        with progress.showing(
            "receiving", receiving.size, lambda: receiving.position, daemon.stats, draws
        ):
            while isinstance(news := await daemon.news(), Delivery):
                files.append(news)
                write = log.info if len(files) <= _NAMED_FILES else log.debug
                write("received", file=printable(news.path or news.name), bytes=news.size)
        assert isinstance(news, Outcome)
        return news

    def _report(self, outcome: Outcome, files: list[Delivery], counts: dict[str, Any]) -> None:
        receiving = outcome.receiving
        seconds = (receiving.stored_at or now()) - receiving.began_at
        speed = summary.speed(receiving.position - receiving.resumed_at, seconds)
        facts = {"files": len(files), "bytes": sum(file.size for file in files)}
        for neighbour, link in counts["links"].items():
            if polluted := link["polluted_packets"]:
                checked = link["checked_packets"]
                log.warning("polluted packets", neighbour=neighbour, packets=polluted, of=checked)
        if outcome.failure is None:
            resumed = {"resumed_at": receiving.resumed_at} if receiving.resumed_at else {}
            log.info("delivered", **facts, **resumed, **speed)
        elif outcome.continued:
            log.warning("transfer broke off, and will be resumed", reason=outcome.failure)
        else:
            log.error("not delivered", reason=outcome.failure)
        if self._as_json and not outcome.continued:
            summary.print_summary(
                delivered=outcome.failure is None,
                failure=outcome.failure,
                received=[
                    {"name": file.name, "bytes": file.size, "blake3": file.blake3} for file in files
                ],
                resumed_at=receiving.resumed_at,
                **facts | speed | counts,
            )
