"""Move files and streams over relays that nobody has to trust.

The names in `__all__` are the Python API. Each is imported on first use, so that the command
starts fast.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from rrnc_net.api.node import Counts, LinkCounts
    from rrnc_net.api.relay import Relay
    from rrnc_net.api.sink import Delivery, Sink
    from rrnc_net.api.source import Receipt, Source
    from rrnc_net.api.tunnel import Tunnel
    from rrnc_net.attacks import Attack, Packets
    from rrnc_net.daemon.keyfile import load_identity, load_key
    from rrnc_net.errors import ConfigError, RrncError, TransferError, UndeliveredError
    from rrnc_net.network.file import load_network
    from rrnc_net.network.model import Network
    from rrnc_net.protocol.crypto.identity import Identity

_HOMES = {
    "api.node": ("Counts", "LinkCounts"),
    "api.relay": ("Relay",),
    "api.sink": ("Delivery", "Sink"),
    "api.source": ("Receipt", "Source"),
    "api.tunnel": ("Tunnel",),
    "daemon.keyfile": ("load_identity", "load_key"),
    "errors": ("ConfigError", "RrncError", "TransferError", "UndeliveredError"),
    "attacks": ("Attack", "Packets"),
    "network.file": ("load_network",),
    "network.model": ("Network",),
    "protocol.crypto.identity": ("Identity",),
}

__all__ = [
    "Attack",
    "ConfigError",
    "Counts",
    "Delivery",
    "Identity",
    "LinkCounts",
    "Network",
    "Packets",
    "Receipt",
    "Relay",
    "RrncError",
    "Sink",
    "Source",
    "TransferError",
    "Tunnel",
    "UndeliveredError",
    "load_identity",
    "load_key",
    "load_network",
]

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
