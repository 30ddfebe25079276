"""What the shell offers for the values of options."""

from collections.abc import Callable

import click

from rrnc_net.errors import ConfigError
from rrnc_net.network.file import load_network

Completer = Callable[[click.Context, click.Parameter, str], list[str]]


def attack_kinds(_: click.Context, __: click.Parameter, typed: str) -> list[str]:
    from rrnc_net.attacks import KINDS

    return [kind for kind in KINDS if kind.startswith(typed)]


def nodes(role: str | None = None) -> Completer:
    """The nodes of NET that have this role; by default, the role that the command runs."""

    def complete(context: click.Context, _: click.Parameter, typed: str) -> list[str]:
        # While an option lacks its value, click leaves the arguments unparsed.
        path = context.params.get("net") or next(iter(context.args), "")
        try:
            known = load_network(path).nodes.values()
        except ConfigError:
            return []
        wanted = role or context.command.name
        return [n.name for n in known if n.role.value == wanted and n.name.startswith(typed)]

    return complete
