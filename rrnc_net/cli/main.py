"""The `rrnc` group: finds each command, and turns expected failures into one line."""

import os
import sys
from typing import Any

import click

from rrnc_net import __version__
from rrnc_net.cli.startup import import_command
from rrnc_net.errors import ConfigError, RrncError

# The summaries stand here so that `rrnc --help` imports none of the commands.
_COMMANDS = {
    "demo": "Run a whole network, with a malicious relay, on this machine.",
    "init": "Write a commented network file from a few host names.",
    "identity": "Make a node's identity, and print its public key.",
    "keygen": "Write a key that a source shares with its sink.",
    "plan": "Check a network file; show its cuts, quotas and weak points.",
    "rehearse": "Run a network file in virtual time; show what it would carry.",
    "relay": "Run a relay.",
    "sink": "Receive files, folders or a stream.",
    "source": "Send files, folders or a stream.",
    "tunnel": "Carry other programs' TCP and UDP.",
    "status": "Show a running daemon's metrics as a table.",
    "simulate": "Run the paper's experiments.",
}

_EXAMPLES = """\b
Examples:
  rrnc demo
  rrnc init   net.toml --keys keys --source alice.lan --relay r1.lan --sink bob.lan
  rrnc relay  net.toml --identity keys/r1.id
  rrnc sink   net.toml --identity keys/bob.id --out inbox
  rrnc source net.toml --identity keys/alice.id photos/
  rrnc tunnel net.toml --identity keys/bob.id --offer ssh=127.0.0.1:22
  rrnc tunnel net.toml --identity keys/alice.id --listen 2222=bob/ssh
  rrnc source version1.toml --node alice --key bob.key photos/

\b
Shell completion (for zsh or fish, name that shell instead):
  eval "$(_RRNC_COMPLETE=bash_source rrnc)"
"""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_command(cmd_name).command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except RrncError as error:
            click.echo(f"rrnc: {error}", err=True)
            sys.exit(2 if isinstance(error, ConfigError) else 1)


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted or ctx.resilient_parsing:
        return
    try:
        from rrnc_net import field
    except ConfigError as error:
        raise click.UsageError(str(error)) from None
    click.echo(f"rrnc {__version__} (kernel: {field.KERNEL})")
    ctx.exit()


@click.group(
    cls=_Commands, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the kernel in use.",
)
def rrnc() -> None:
    """Move files and streams over relays that nobody has to trust."""


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # unused here, and they spin at start-up
    rrnc(prog_name="rrnc")
