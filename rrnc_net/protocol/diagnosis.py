"""Why a transfer made no progress, as well as one end can tell."""

from rrnc_net.network.model import Model
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.source.phases import Phase
from rrnc_net.protocol.source.session import SinkSession

FAILED_DECRYPTION = "a generation matches its hash but does not decrypt; the source is faulty"

_RECENT = 2.0


def at_source(now: float, links: Links, session: SinkSession, timeout: float) -> str:
    side = links.network.nodes[session.name].side
    route = f"at {side}" if side else "through the relays"
    if session.restarts > 1 and session.restarted_at > session.progress_at:
        cause = f"it has restarted {session.restarts} times; see its log"
    elif session.phase is Phase.GREETING and session.heard_at < session.progress_at:
        cause = f"no answer {route}; is it running, with the same key and network file?"
        if not side:
            cause += " If so, too many relays are down or malicious"
    elif now - session.heard_at > min(_RECENT, timeout / 2):
        cause = f"it stopped answering {route}" + _mtu_hint(links)
    else:
        cause = (
            "it answers, but too few clean packets reach it; relays are down or malicious, "
            f"or a path carries less than mtu = {links.network.mtu}"
        )
    silent = [name for name, sender in links.senders.items() if not sender.responsive]
    return _explain(timeout, links, cause, [f"no reply from {_few(silent)}"] if silent else [])


def at_sink(links: Links, timeout: float, source_heard: bool, packets_arrive: bool) -> str:
    if not source_heard:
        cause = "the source has gone silent" + _mtu_hint(links)
    elif not packets_arrive:
        cause = (
            "no coded packets arrive; relays are down or drop them, "
            f"or a path carries less than mtu = {links.network.mtu}"
        )
    else:
        cause = "too few clean packets arrive to outweigh the polluted and the lost"
    return _explain(timeout, links, cause, _polluters(links))


def source_gave_up(links: Links, reason: str) -> str:
    """The source usually times out first, but only the sink knows of pollution."""
    return f"the source gave up: {reason}" + "".join(f" ({clue})" for clue in _polluters(links))


def before_any_offer(links: Links, timeout: float) -> str:
    stats = links.stats
    cause = (
        "no transfer was offered; the source is not running, its network file has another model, "
        "or nothing of it gets through"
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
    return _explain(timeout, links, cause, [])


def _polluters(links: Links) -> list[str]:
    names = [name for name, link in links.stats.links.items() if link.polluted_packets]
    return [f"polluted by {_few(names)}"] if names else []


def _mtu_hint(links: Links) -> str:
    """Without a side socket, messages are lost or stuck with the long packets."""
    if links.network.model is Model.SECRET_CHANNEL:
        return ""
    return (
        "; if it is running, relays are down or malicious, "
        f"or a path carries less than mtu = {links.network.mtu}"
    )


def _explain(timeout: float, links: Links, cause: str, clues: list[str]) -> str:
    if links.differing:
        clues = [*clues, f"the network file differs at {_few(sorted(links.differing))}"]
    return f"no progress for {timeout:g} s: {cause}" + (f" ({'; '.join(clues)})" if clues else "")


def _few(names: list[str]) -> str:
    return ", ".join(names[:4]) + (" and others" if len(names) > 4 else "")
