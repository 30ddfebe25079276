"""Puts a whole network on this machine."""

import socket
from contextlib import ExitStack

from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address, Network

_HOST = "127.0.0.1"


def free_addresses(count: int, kind: socket.SocketKind = socket.SOCK_DGRAM) -> list[Address]:
    """Loopback addresses that nobody listens on at this moment."""
    with ExitStack() as held:  # all at once, so that no port comes twice
        try:
            probes = [held.enter_context(socket.socket(type=kind)) for _ in range(count)]
            for probe in probes:
                probe.bind((_HOST, 0))
        except OSError as error:
            raise ConfigError(f"cannot find free ports on {_HOST}: {error.strerror}") from None
        return [Address(*probe.getsockname()) for probe in probes]


def on_loopback(network: Network) -> Network:
    """The same network, with every node and side socket on a free port."""
    sides = [name for name, node in network.nodes.items() if node.side]
    listed = [name for name, node in network.nodes.items() if node.address]
    free = free_addresses(len(listed) + len(sides))
    return network.with_addresses(
        {name: free.pop() for name in listed}, {name: free.pop() for name in sides}
    )
