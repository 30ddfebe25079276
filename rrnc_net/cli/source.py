"""`rrnc source`."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import click

from rrnc_net.cli import completion, running
from rrnc_net.cli.options import Settings, daemon_options, node_options, transfer_options
from rrnc_net.cli.sending import Dispatch
from rrnc_net.daemon.files import Arguments, Exclusions, FileSet, Options, StreamPayload, Watcher
from rrnc_net.daemon.host import chosen_sinks
from rrnc_net.daemon.keyfile import load_key
from rrnc_net.daemon.source import SourceDaemon
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Network, Role

_EXAMPLES = """\b
Examples:
  rrnc source net.toml --identity alice.id report.pdf photos/
  rrnc source net.toml --identity alice.id -a --exclude '*.o' project/
  tar c data | rrnc source net.toml --identity alice.id -
  rrnc source net.toml --identity alice.id --watch outbox
  rrnc source net.toml --identity alice.id --via r1=wwan0 --via r2=wwan1 big.iso
  rrnc source net.toml --identity alice.id --to bob report.pdf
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
    "--to",
    multiple=True,
    metavar="SINK",
    shell_complete=completion.nodes("sink"),
    help="Send to this sink only; repeat it.  [default: every sink below this source]",
)
@click.option(
    "-a", "--archive", is_flag=True, help="Keep symbolic links and permissions, but never setuid."
)
@click.option(
    "--exclude",
    multiple=True,
    metavar="PATTERN",
    help="Leave out what matches this gitignore pattern; repeat it. A leading ! takes names in.",
)
@click.option(
    "-n", "--dry-run", is_flag=True, help="Ask the sinks what they lack, and only say so."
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
    to: tuple[str, ...],
    archive: bool,
    exclude: tuple[str, ...],
    dry_run: bool,
    watch: str | None,
    watch_state: str | None,
    name: str | None,
    fixed_plan: bool,
    timeout: float,
    as_json: bool,
    **common: Any,
) -> None:
    """Send files and folders, or standard input (-), to the sinks of the network file NET.

    The exit status is 0 only when every sink has confirmed every byte on its disk. Files that a
    sink has already are not sent, so run the same command again to resume. While another
    `rrnc source` runs this node on this host, it waits its turn.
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
    if is_stream and (archive or exclude or dry_run):
        raise click.UsageError("-a, --exclude and --dry-run are for files, not standard input (-)")
    if dry_run and watch is not None:
        raise click.UsageError("--dry-run cannot be combined with --watch; try it on DIR itself")
    settings = Settings.load(Role.SOURCE, **common, stream=0 if is_stream else None)
    network = settings.network
    sinks = chosen_sinks(network, settings.node, to)
    make_daemon = partial(
        SourceDaemon,
        network,
        _load_keys(network, sinks, keys),
        timeout=timeout,
        host=settings.host,
        steer=not fixed_plan,
        to=sinks,
        patient=True,
    )
    dispatch, exclusions = Dispatch(make_daemon, settings, as_json), Exclusions(exclude)
    if watch is not None:
        watcher = Watcher(watch, watch_state, archive=archive, exclusions=exclusions, notified=True)
        with closing(watcher):
            running.run(dispatch.watch(watcher), stopping_is_success=True)
    if is_stream:
        running.run(dispatch.once(StreamPayload(0, name or "stdin")), stopping_is_success=False)
    files = FileSet(Arguments(paths, exclusions), Options(archive, dry_run))
    running.run(dispatch.once(files), stopping_is_success=False)


def _load_keys(
    network: Network, sinks: Sequence[str], arguments: Iterable[str]
) -> dict[str, bytes]:
    files: dict[str | None, str] = {}
    for argument in arguments:
        sink, equals, file = argument.partition("=")
        owner = network.node(sink, Role.SINK).name if equals and "/" not in sink else None
        if owner in files:
            detail = f"for {owner}" if owner else "without a sink; write --key SINK=FILE"
            raise ConfigError(f"--key is given twice {detail}")
        files[owner] = file if owner else argument
    keys = {owner: load_key(file) for owner, file in files.items()}
    chosen = {sink: key for sink in sinks if (key := keys.get(sink) or keys.get(None))}
    for sink in sinks:
        if sink not in chosen and network.version == 1:
            raise ConfigError(f"no key is given for the sink {sink}; add --key {sink}=FILE")
    return chosen
