"""`rrnc sink`."""

from typing import Any

import click
from click.core import ParameterSource

from rrnc_net.cli import running
from rrnc_net.cli.options import Settings, daemon_options, node_options, transfer_options
from rrnc_net.cli.reception import Reception
from rrnc_net.daemon.files import FolderStore, StreamStore
from rrnc_net.daemon.keyfile import load_key
from rrnc_net.daemon.sink import SinkDaemon
from rrnc_net.network.model import Role

_EXAMPLES = """\b
Examples:
  rrnc sink net.toml --identity bob.id --out inbox
  rrnc sink net.toml --identity bob.id --out - --once | tar x
  rrnc sink version1.toml --node bob --key bob.key --out inbox
"""


@click.command("sink", epilog=_EXAMPLES)
@node_options
@click.option(
    "--key",
    type=click.Path(readable=False),
    metavar="FILE",
    help="The key shared with the source. Optional in version 2.",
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
    help="Exit after one run of a source, and any beside it. "
    "Without --timeout, wait for it without end.",
)
@click.option("--overwrite", is_flag=True, help="Replace existing files that differ.")
@click.option("--compare-plain", is_flag=True, hidden=True)  # for the demos
@transfer_options
@daemon_options
def command(
    key: str | None,
    out: str,
    once: bool,
    overwrite: bool,
    compare_plain: bool,
    timeout: float,
    as_json: bool,
    **common: Any,
) -> None:
    """Receive what the sources of the network file NET send.

    A file gets its name only when all of it is verified and on disk.
    """
    if not out:  # as from an unset shell variable
        raise click.UsageError("--out is empty; write . for the current folder")
    if as_json and out == "-":
        raise click.UsageError("--json and --out - cannot both have standard output")
    settings = Settings.load(Role.SINK, **common, stream=1 if out == "-" else None)
    if key is None and settings.network.version == 1:
        raise click.UsageError("the network file is of version 1; add --key FILE")
    daemon = SinkDaemon(
        settings.network,
        settings.node,
        b"" if key is None else load_key(key),
        StreamStore(1) if out == "-" else FolderStore(out, overwrite),
        timeout=timeout,
        host=settings.host,
        compare_plain=compare_plain,
    )
    given = click.get_current_context().get_parameter_source("timeout") != ParameterSource.DEFAULT
    reception = Reception(daemon, settings, as_json)
    if once:
        running.run(reception.once(timeout, patient=not given), stopping_is_success=False)
    running.run(reception.forever(to_stream=out == "-"), stopping_is_success=True)
