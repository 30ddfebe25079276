"""For the commands that look at one source's transfers."""

import click

from rrnc_net.cli import completion
from rrnc_net.network.model import Network, Role
from rrnc_net.network.views import seen_from
from rrnc_net.network.wording import listed

source_option = click.option(
    "--source",
    metavar="NAME",
    shell_complete=completion.nodes("source"),
    help="Which source sends, if NET has several; by default the first.",
)


def chosen_part(network: Network, source: str | None) -> Network:
    name = network.source if source is None else network.node(source, Role.SOURCE).name
    if source is None and len(network.sources) > 1:
        others = listed(network.sources[1:])
        click.echo(f"This shows {name} sending alone. For {others}, add --source.", err=True)
    return seen_from(network, name)
