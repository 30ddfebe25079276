"""Why a transfer made no progress, as well as one end can tell."""

from rrnc_net.limits import MIN_MTU_BYTES
from rrnc_net.network.model import Address, Model
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links, NarrowPath

FAILED_DECRYPTION = "a generation matches its hash but does not decrypt; the source is faulty"
BEGAN_AGAIN = "the source began again"
LOST_THE_STREAM = "it lost the transfer, and a stream cannot be sent again"

_TIMEOUT = "no progress for"


def at_sink(links: FlowLinks, timeout: float, source_heard: bool, packets_arrive: bool) -> str:
    if not source_heard:
        cause = "the source has gone silent" + mtu_hint(links)
    elif packets_arrive:
        cause = "too few clean packets arrive to outweigh the polluted and the lost"
    elif any(receiver.used for receiver in links.receivers.values()):
        cause = f"no coded packets arrive; {on_the_way(links)}"
    else:
        cause = f"no coded packets arrive. {is_open(own_address(links))}{on_the_way(links)}"
    return explain(timeout, links.node, cause, _clues_at_sink(links))


def source_gave_up(links: FlowLinks, reason: str) -> str:
    """The source usually times out first, but only the sink knows what reached it."""
    return f"the source gave up: {reason}" + "".join(f" ({clue})" for clue in _clues_at_sink(links))


def unless_address_lost(failure: str, lost: list[str]) -> str:
    """A timeout has a nearer cause if this host has lost the node's addresses. Others stand."""
    if not (lost and failure.startswith(_TIMEOUT)):
        return failure
    return f"{failure.partition(':')[0]}: this host no longer has the node's address {_few(lost)}"


def before_any_offer(links: Links, timeout: float) -> str:
    stats, sink = links.stats, links.network.nodes[links.name]
    address = sink.side or sink.address
    cause = (
        "no transfer was offered; the source is not running, its network file has another model, "
        f"or nothing of it gets through to {port(address) if address else 'this host'}"
    )
    if any(link.drops["other-model"] for link in stats.links.values()):
        cause = "packets of the shared-secret model arrive; use one network file everywhere"
    elif stats.drops["wrong-key"] or any(link.drops["wrong-key"] for link in stats.links.values()):
        cause = "messages arrive that this key does not open; do both ends have the same key?"
    elif senders := [name for name, receiver in links.receivers.items() if receiver.used]:
        cause = (
            f"packets arrive from {_few(senders)}, but no offer can be read from them; "
            "relays are down or malicious"
        )
    return explain(timeout, links, cause, [])


def _clues_at_sink(links: FlowLinks) -> list[str]:
    counts, clues = links.stats.links, []
    if polluters := [name for name, link in counts.items() if link.polluted_packets]:
        clues.append(f"polluted by {_few(polluters)}")
    if silent := [name for name, receiver in links.receivers.items() if not receiver.used]:
        clues.append(f"nothing has arrived from {located(links.node, silent)}")
    return clues


def on_the_way(links: FlowLinks) -> str:
    relays = "relays are down or malicious, or " if links.network.relays else ""
    return f"{relays}a path carries less than mtu = {links.network.mtu}"


def mtu_hint(links: FlowLinks) -> str:
    """Without a side socket, messages are lost or stuck with the long packets."""
    if links.network.model is Model.SECRET_CHANNEL:
        return ""
    return f"; if it is running, {on_the_way(links)}"


def explain(timeout: float, links: Links, cause: str, clues: list[str]) -> str:
    if links.differing:
        clues = [*clues, f"the network file differs at {_few(sorted(links.differing))}"]
    clues = [*clues, *_mismatches(links)]
    if narrowest := min(links.narrow_paths.values(), key=lambda one: one.mtu, default=None):
        clues.insert(0, narrow_path(narrowest))
    return f"{_TIMEOUT} {timeout:g} s: {cause}" + (f" ({'; '.join(clues)})" if clues else "")


def port(address: Address) -> str:
    return f"UDP port {address.port} on {address.host}"


def own_address(links: FlowLinks) -> Address | None:
    return links.network.nodes[links.name].address


def is_open(address: Address | None) -> str:
    return f"Is {port(address)} open? If so, " if address else "Perhaps "


def located(links: Links, names: list[str]) -> str:
    places = {
        name: links.stats.links[name].address or links.network.nodes[name].address for name in names
    }
    return _few([f"{name} at {at}" if at else name for name, at in places.items()])


def narrow_path(narrow: NarrowPath) -> str:
    fix = f"set mtu = {narrow.mtu} in the network file"
    fix = fix if narrow.mtu >= MIN_MTU_BYTES else f"rrnc needs {MIN_MTU_BYTES} or more"
    path = f"the path from {narrow.sender} to {narrow.receiver}"
    return f"{path} drops packets over {narrow.mtu} bytes; {fix}"


def mismatched(links: Links, reason: str) -> list[str]:
    """Who has sent datagrams that were dropped for this reason.

    Any stranger's may look like another version, so that counts only while a link is unheard of.
    """
    stats, unheard = links.stats, list(links.receivers)
    if reason == "other-version":
        unheard = [n for n in unheard if not (links.receivers[n].used or stats.links[n].address)]
    named = [name for name in unheard if stats.links[name].drops[reason]]
    return named or (["an unlisted address"] if stats.drops[reason] and unheard else [])


def _mismatches(links: Links) -> list[str]:
    clues = []
    if senders := mismatched(links, "other-version"):
        clues.append(f"{_few(senders)} uses a network file of another version")
    if senders := mismatched(links, "unknown-identity"):
        clues.append(f"the public keys differ in the network file at {_few(senders)}")
    return clues


def _few(names: list[str]) -> str:
    return ", ".join(names[:4]) + (" and others" if len(names) > 4 else "")
