"""Why a transfer made no progress, as well as one end can tell."""

from rrnc_net.network.model import Address, Model
from rrnc_net.protocol.link.links import Links

FAILED_DECRYPTION = "a generation matches its hash but does not decrypt; the source is faulty"

_TIMEOUT = "no progress for"


def at_sink(links: Links, timeout: float, source_heard: bool, packets_arrive: bool) -> str:
    if not source_heard:
        cause = "the source has gone silent" + mtu_hint(links)
    elif packets_arrive:
        cause = "too few clean packets arrive to outweigh the polluted and the lost"
    elif any(link.received_packets for link in links.stats.links.values()):
        cause = f"no coded packets arrive; {on_the_way(links)}"
    else:
        cause = f"no coded packets arrive. Is {own_port(links)} open? If so, {on_the_way(links)}"
    return explain(timeout, links, cause, _clues_at_sink(links))


def source_gave_up(links: Links, reason: str) -> str:
    """The source usually times out first, but only the sink knows what reached it."""
    return f"the source gave up: {reason}" + "".join(f" ({clue})" for clue in _clues_at_sink(links))


def unless_address_lost(failure: str, lost: list[str]) -> str:
    """A timeout has a nearer cause if this host has lost the node's addresses. Others stand."""
    if not (lost and failure.startswith(_TIMEOUT)):
        return failure
    return f"{failure.partition(':')[0]}: this host no longer has the node's address {_few(lost)}"


def before_any_offer(links: Links, timeout: float) -> str:
    stats, sink = links.stats, links.network.nodes[links.name]
    cause = (
        "no transfer was offered; the source is not running, its network file has another model, "
        f"or nothing of it gets through to {port(sink.side or sink.address)}"
    )
    if any(link.drops["other-model"] for link in stats.links.values()):
        cause = "packets of the shared-secret model arrive; use one network file everywhere"
    elif stats.drops["wrong-key"] or any(link.drops["wrong-key"] for link in stats.links.values()):
        cause = "messages arrive that this key does not open; do both ends have the same key?"
    elif senders := [name for name, link in stats.links.items() if link.received_packets]:
        cause = (
            f"packets arrive from {_few(senders)}, but no offer can be read from them; "
            "relays are down or malicious"
        )
    return explain(timeout, links, cause, [])


def _clues_at_sink(links: Links) -> list[str]:
    counts, clues = links.stats.links, []
    if polluters := [name for name, link in counts.items() if link.polluted_packets]:
        clues.append(f"polluted by {_few(polluters)}")
    if silent := [name for name, link in counts.items() if not link.received_packets]:
        clues.append(f"nothing has arrived from {located(links, silent)}")
    return clues


def on_the_way(links: Links) -> str:
    relays = "relays are down or malicious, or " if links.network.relays else ""
    return f"{relays}a path carries less than mtu = {links.network.mtu}"


def mtu_hint(links: Links) -> str:
    """Without a side socket, messages are lost or stuck with the long packets."""
    if links.network.model is Model.SECRET_CHANNEL:
        return ""
    return f"; if it is running, {on_the_way(links)}"


def explain(timeout: float, links: Links, cause: str, clues: list[str]) -> str:
    if links.differing:
        clues = [*clues, f"the network file differs at {_few(sorted(links.differing))}"]
    return f"{_TIMEOUT} {timeout:g} s: {cause}" + (f" ({'; '.join(clues)})" if clues else "")


def port(address: Address) -> str:
    return f"UDP port {address.port} on {address.host}"


def own_port(links: Links) -> str:
    return port(links.network.nodes[links.name].address)


def located(links: Links, names: list[str]) -> str:
    return _few([f"{name} at {links.network.nodes[name].address}" for name in names])


def _few(names: list[str]) -> str:
    return ", ".join(names[:4]) + (" and others" if len(names) > 4 else "")
