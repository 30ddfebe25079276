"""A whole network inside a test: the real nodes, on the test's event loop, over loopback UDP."""

import os
import secrets
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from rrnc_net.api.relay import Relay
from rrnc_net.api.sink import Sink
from rrnc_net.api.source import Source
from rrnc_net.attacks import Attack
from rrnc_net.daemon.keyfile import KEY_BYTES
from rrnc_net.errors import ConfigError
from rrnc_net.lab.loopback import on_loopback
from rrnc_net.network import shapes
from rrnc_net.network.checks import check_network
from rrnc_net.network.model import Model, Network, Role
from rrnc_net.network.places import Mistake
from rrnc_net.network.wording import listed, quoted
from rrnc_net.protocol.crypto.identity import Identity, public_bytes

__all__ = ["LocalNetwork", "local_network"]


@dataclass(frozen=True, kw_only=True)
class LocalNetwork:
    """The open nodes of `local_network`."""

    source: Source
    """The first, if there are several."""
    relays: Mapping[str, Relay]
    sinks: Mapping[str, Sink]
    sources: Mapping[str, Source] = field(default_factory=dict)

    @property
    def sink(self) -> Sink:
        """The only sink."""
        if len(self.sinks) > 1:
            raise ConfigError(f"choose one of `sinks`: {listed(list(self.sinks))}")
        return next(iter(self.sinks.values()))


@asynccontextmanager
async def local_network(
    folder: str | os.PathLike[str],
    shape: Sequence[int] | Network = (3, 3),
    *,
    attacks: Mapping[str, str | Attack | type[Attack]] | None = None,
    model: str | None = None,
    sinks: int | None = None,
    timeout: float = 30.0,
    version: int | None = None,
    fixed_plan: bool = False,
) -> AsyncIterator[LocalNetwork]:
    """Run every node on a free port, with fresh keys and, in version 2, fresh identities.

    `shape` is a loaded network, or the widths of fully meshed layers of relays `r1`, `r2`...
    `attacks` names the malicious relays. Each sink receives into `folder` / its name.
    """
    network = on_loopback(_network(shape, model, sinks))
    if version not in (None, 1, 2) or (
        isinstance(shape, Network) and (version or 2) < shape.version
    ):
        raise ConfigError("the version is 1 or 2, and not below that of a loaded network")
    identities: dict[str, Identity] = {}
    if (version or network.version) > 1:
        identities = {name: Identity(secrets.token_bytes(KEY_BYTES)) for name in network.nodes}
        network = network.with_public_keys({n: public_bytes(i) for n, i in identities.items()})
    malice = {network.node(name, Role.RELAY).name: one for name, one in (attacks or {}).items()}
    keys = {name: secrets.token_bytes(KEY_BYTES) for name in network.sinks}
    own = identities.get
    sources = {
        name: Source(network, keys, timeout=timeout, identity=own(name), fixed_plan=fixed_plan)
        for name in network.sources
    }
    net = LocalNetwork(
        source=sources[network.source],
        sources=sources,
        relays={
            name: Relay(network, name, attack=malice.get(name), identity=own(name))
            for name in network.relays
        },
        sinks={
            name: Sink(network, name, key, Path(folder, name), timeout=timeout, identity=own(name))
            for name, key in keys.items()
        },
    )
    async with AsyncExitStack() as nodes:
        for relay in net.relays.values():
            await nodes.enter_async_context(relay)
        for sink in net.sinks.values():
            await nodes.enter_async_context(sink)
        for source in sources.values():
            await nodes.enter_async_context(source)
        yield net


def _network(shape: Sequence[int] | Network, model: str | None, sinks: int | None) -> Network:
    if isinstance(shape, Network):
        if model is not None or sinks is not None:
            raise ConfigError("a loaded network has its own model and sinks")
        return shape
    if model is not None and model not in list(Model):
        raise ConfigError(f"no model is named {quoted(model)} (models: {', '.join(Model)})")
    sinks = 1 if sinks is None else sinks
    counts = [*shape, sinks] if isinstance(shape, Sequence) else [None]
    if not all(isinstance(count, int) and count > 0 for count in counts):
        raise ConfigError(
            "the shape is a loaded network or widths such as [3, 3]; widths and sinks are 1 or more"
        )
    network = shapes.layered(shape, model=Model(model or Model.SECRET_CHANNEL), sinks=sinks)
    try:
        check_network(network)
    except Mistake as mistake:
        raise ConfigError(str(mistake)) from None
    return network
