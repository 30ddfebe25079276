"""`rrnc keygen`: a new key file."""

from pathlib import Path

import click

from rrnc_net.daemon.keyfile import write_key
from rrnc_net.network.wording import printable

_EXAMPLES = """\b
Example:
  rrnc keygen bob.key
  scp -p bob.key bob.lan:
"""


@click.command("keygen", epilog=_EXAMPLES)
@click.argument("file", type=click.Path(path_type=Path, readable=False))
def command(file: Path) -> None:
    """Write a new key to FILE, readable only by you. An existing file is never replaced.

    The source and the sink need the same key. Relays need none. With a network file of version 2
    it is optional, and adds to the identities.
    """
    if str(file) == "-":
        raise click.UsageError("a key is never printed; name a file for it")
    write_key(file)
    click.echo(
        f"Wrote {printable(file)}. The source and its sink each need a copy; no relay does.",
        err=True,
    )
