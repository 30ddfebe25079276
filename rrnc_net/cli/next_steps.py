"""What `rrnc init` tells its user to do next."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from rrnc_net.cli.key_folder import KeyFolder
from rrnc_net.network.model import Network, Role
from rrnc_net.network.wording import listed, printable

_LAST_ARGUMENTS = {Role.RELAY: "", Role.SINK: " --out inbox", Role.SOURCE: " FILE..."}


def next_steps(network: Network, file: Path, keys: KeyFolder | None) -> Iterator[str]:
    path = _argument(file)
    if keys:
        new = f", and identities for {listed(keys.new)} in {_argument(keys.path)}"
        yield f"Wrote {path}{new if keys.new else ''}. Check it:"
        yield f"  rrnc plan {path}"
        here = keys.public_keys.keys() - keys.elsewhere
        identities = ", and each identity to its own host only" if here else ""
        yield f"Copy the network file to every host{identities}."
    else:
        yield f"Wrote {path}. Check it, and make a key for each sink:"
        yield f"  rrnc plan {path}"
        yield from (f"  rrnc keygen {name}.key" for name in network.sinks)
        yield "Copy the network file to every host, and each key to the source and its sink only."
    for name in *network.relays, *network.sinks, *network.sources:
        role = network.nodes[name].role
        options = _identity(name, keys) if keys else _keys(network, name)
        yield _heading(network, name)
        yield f"  rrnc {role} {path} --node {name}{options}{_LAST_ARGUMENTS[role]}"


def _identity(name: str, keys: KeyFolder) -> str:
    file = Path(f"{name}.id") if name in keys.elsewhere else keys.identity_file(name)
    return f" --identity {_argument(file)}"


def _keys(network: Network, name: str) -> str:
    if name != network.source:
        return f" --key {name}.key" if name in network.sinks else ""
    several = len(network.sinks) > 1
    return "".join(f" --key {f'{sink}=' * several}{sink}.key" for sink in network.sinks)


def _heading(network: Network, name: str) -> str:
    node = network.nodes[name]
    if node.address is None:
        return f"\nOn the host of {name} (it dials out):"
    ports = " and ".join(str(address.port) for address in (node.address, node.side) if address)
    return f"\nOn {node.address.host} (open UDP {ports}):"


def _argument(path: Path) -> str:
    return shlex.quote(printable(f"./{path}" if str(path).startswith("-") else path))
