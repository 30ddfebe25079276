"""`rrnc relay`."""

from typing import Any

import click

from rrnc_net.cli import completion, running
from rrnc_net.cli.options import Settings, daemon_options, node_options
from rrnc_net.daemon.relay import RelayDaemon
from rrnc_net.network.model import Role

_EXAMPLES = """\b
Examples:
  rrnc relay net.toml --identity r1.id
  rrnc relay net.toml --identity r1.id --metrics 127.0.0.1:9464 --bwlimit 50mbit
  rrnc relay net.toml --identity r2.id --attack pollute
"""


@click.command("relay", epilog=_EXAMPLES)
@node_options
@click.option(
    "--attack",
    metavar="KIND",
    shell_complete=completion.attack_kinds,
    help="Be malicious, for tests and demos: pollute, flood, counterfeit and more, or "
    "MODULE:NAME for one of your own. An unknown kind lists them all.",
)
@daemon_options
def command(attack: str | None, **common: Any) -> None:
    """Run a relay of the network file NET. It can read nothing, and stores nothing."""
    settings = Settings.load(Role.RELAY, **common)
    malice = None
    if attack is not None:
        from rrnc_net import attacks

        malice = attacks.find(attack)
        running.log.warning("this relay is malicious", attack=attack)
    daemon = RelayDaemon(settings.network, settings.node, host=settings.host, attack=malice)
    running.run(running.serve(daemon, settings), stopping_is_success=True)
