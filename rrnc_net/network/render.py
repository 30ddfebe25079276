"""A network as a commented network file."""

import json

from rrnc_net.network.keytext import PUBLIC_KEY
from rrnc_net.network.model import Link, Network, Node, Role
from rrnc_net.network.rates import spell_rate

_HEAD = """\
# Every host gets this same file. It holds no secret. `rrnc plan FILE` checks it.
version = {network.version}

# "secret-channel": the source also reaches each sink directly, on the sink's side socket.
# "shared-secret": everything crosses the relays, and side sockets are ignored.
model = "{network.model}"

# The largest IP packet, in bytes. Every link must carry it whole.
mtu = {network.mtu}

# How many packets are coded together.
generation_size = {network.generation_size}
"""
_ABOUT_NODES = {
    1: "# A node's address is the UDP host:port by which its neighbours know it.\n",
    2: "# A node is known by its public key. Neighbours dial its address, a UDP host:port.\n"
    "# A node behind NAT has none, and dials out.\n",
}
_ABOUT_LINKS = """\
# Links point the way the data flows; replies need none of their own.
# A rate counts whole Ethernet frames. Without one, the sender finds the rate itself.
"""


def render_network(network: Network, about: str = "") -> str:
    """The text of the file, with `about` as its opening comment."""
    opening = "".join(f"# {line}".rstrip() + "\n" for line in about.splitlines())
    sections = [
        opening,
        _HEAD.format(network=network),
        _ABOUT_NODES[network.version] + "\n".join(map(_node, network.nodes.values())),
        _ABOUT_LINKS + "\n".join(map(_link, network.links)),
    ]
    return "\n".join(filter(None, sections))


def _node(node: Node) -> str:
    key = json.dumps(node.name) if "." in node.name else node.name
    lines = [f"[nodes.{key}]", f'role = "{node.role}"']
    if node.public_key:
        lines.append(f'public_key = "{PUBLIC_KEY.spell(node.public_key)}"')
    if node.address:
        lines.append(f'address = "{node.address}"')
    if node.side:
        callers = "the source needs" if node.role is Role.SINK else "the sinks need"
        lines.append(f'side = "{node.side}"  # only {callers} to reach this')
    return "".join(f"{line}\n" for line in lines)


def _link(link: Link) -> str:
    rate = f'rate = "{spell_rate(link.rate)}"' if link.rate else '# rate = "100mbit"'
    return f'[[links]]\nfrom = "{link.sender}"\nto = "{link.receiver}"\n{rate}\n'
