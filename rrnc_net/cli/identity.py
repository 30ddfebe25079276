"""`rrnc identity`: a node's private identity, and its public key."""

from pathlib import Path

import click

from rrnc_net.daemon.keyfile import ensure_identity

_EXAMPLES = """\b
Examples:
  rrnc identity bob.id
  ssh bob.lan rrnc identity bob.id > keys/bob.pub
"""


@click.command("identity", epilog=_EXAMPLES)
@click.argument("file", type=click.Path(path_type=Path, readable=False))
def command(file: Path) -> None:
    """Print the public key of the identity in FILE, for the network file.

    If FILE is missing, a new identity is written there, readable only by you. It need never leave
    its host.
    """
    if str(file) == "-":
        raise click.UsageError("an identity is never printed; name a file for it")
    click.echo(ensure_identity(file).public_key)
