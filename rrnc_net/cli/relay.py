"""`rrnc relay`."""

from typing import Any

import click

from rrnc_net.cli import completion, running
from rrnc_net.cli.options import Settings, daemon_options, node_options
from rrnc_net.daemon.relay import RelayDaemon
from rrnc_net.network.model import Role

_EXAMPLES = """\b
Examples:
  rrnc relay net.toml
  rrnc relay net.toml --node r1 --metrics 127.0.0.1:9464
  rrnc relay net.toml --node r2 --attack pollute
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
    """Run a relay of the network file NET. It needs no key, and stores nothing."""
    settings = Settings.load(Role.RELAY, **common)
    malice = None
    if attack is not None:
        from rrnc_net import attacks

        malice = attacks.find(attack)
        running.log.warning("this relay is malicious", attack=attack)
    daemon = RelayDaemon(settings.network, settings.node, bind=settings.bind, attack=malice)
    running.run(_relay(daemon, settings), stopping_is_success=True)


async def _relay(daemon: RelayDaemon, settings: Settings) -> bool:
    async with running.serving(daemon, settings):
        await daemon.serve_forever()
    return False
