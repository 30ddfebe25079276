"""`rrnc tunnel`."""

import resource
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import click

from rrnc_net.cli import running
from rrnc_net.cli.options import Settings, daemon_options, node_options, seconds
from rrnc_net.daemon.keyfile import load_key
from rrnc_net.daemon.tunnel.daemon import TunnelDaemon
from rrnc_net.daemon.tunnel.services import listeners_of, offers_of
from rrnc_net.errors import ConfigError
from rrnc_net.network.wording import quoted

_EXAMPLES = """\b
Examples:
  rrnc tunnel net.toml --identity bob.id --offer ssh=127.0.0.1:22 --allow ssh=alice
  rrnc tunnel net.toml --identity alice.id --listen 127.0.0.1:2222=bob/ssh
  rrnc tunnel net.toml --identity bob.id --offer wg=udp:127.0.0.1:51820
  rrnc tunnel net.toml --identity alice.id --listen udp:51820=bob/wg
"""
_OFFER, _ALLOW, _LISTEN = "NAME=[udp:]HOST:PORT", "NAME=SOURCE,...", "[udp:][HOST:]PORT=SINK/NAME"


@click.command("tunnel", epilog=_EXAMPLES)
@node_options
@click.option(
    "--offer", multiple=True, metavar=_OFFER, help="On a sink: offer this service. Repeatable."
)
@click.option(
    "--allow",
    multiple=True,
    metavar=_ALLOW,
    help="On a sink: let only these sources use that offer. Repeatable.",
)
@click.option(
    "--listen",
    multiple=True,
    metavar=_LISTEN,
    help="On a source: a local port that leads to an offer; without HOST, on loopback. Repeatable.",
)
@click.option(
    "--key",
    type=click.Path(readable=False),
    metavar="FILE",
    help="A further key, which the far ends must have too.",
)
@click.option(
    "--timeout",
    type=seconds,
    default="30",
    show_default=True,
    metavar="SECONDS",
    help="Reset the connections after this long without progress.",
)
@daemon_options
def command(
    offer: tuple[str, ...],
    allow: tuple[str, ...],
    listen: tuple[str, ...],
    key: str | None,
    timeout: float,
    **common: Any,
) -> None:
    """Carry TCP and UDP between a source and a sink of the network file NET, of version 2.

    The sink offers services by name, and connects to nothing else. The source listens for clients.
    """
    settings = Settings.load(None, **common)
    network, name = settings.network, settings.node
    if name in network.sinks and (listen or not offer):
        raise ConfigError(f"{name} is a sink, so it takes --offer {_OFFER}, and no --listen")
    if name in network.sources and (offer or allow or not listen):
        raise ConfigError(
            f"{name} is a source, so it takes --listen {_LISTEN}, and no --offer or --allow"
        )
    allowed: dict[str, list[str]] = defaultdict(list)
    for service, sources in _pairs("--allow", _ALLOW, allow):
        allowed[service] += sources.split(",")
    daemon = TunnelDaemon(
        network,
        name,
        b"" if key is None else load_key(key),
        timeout=timeout,
        host=settings.host,
        offers={**offers_of(network, name, _pairs("--offer", _OFFER, offer), allowed)},
        listeners=listeners_of(network, name, _pairs("--listen", _LISTEN, listen)),
    )
    _allow_more_sockets()
    running.run(running.serve(daemon, settings), stopping_is_success=True)


def _pairs(option: str, form: str, arguments: Iterable[str]) -> list[tuple[str, str]]:
    pairs = []
    for argument in arguments:
        left, _, right = (part.strip() for part in argument.partition("="))
        if not (left and right):
            raise ConfigError(f"{option} {quoted(argument)}: write {form}")
        pairs.append((left, right))
    return pairs


def _allow_more_sockets() -> None:
    """The usual soft limit, 1,024, is less than one far end's connections take."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):  # macOS has a lower limit of its own
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
