"""Why a sink made no progress, as well as the source can tell."""

from rrnc_net.network.model import Model
from rrnc_net.network.solvers import Edge
from rrnc_net.network.wording import listed
from rrnc_net.protocol.diagnosis import (
    explain,
    is_open,
    located,
    mtu_hint,
    on_the_way,
    own_address,
    port,
)
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.source.phases import Phase
from rrnc_net.protocol.source.session import SinkSession

_RECENT_SECONDS = 2.0  # two keepalives


def at_source(
    now: float, links: FlowLinks, session: SinkSession, timeout: float, cut: list[Edge]
) -> str:
    sink = links.network.nodes[session.name]
    has_side = links.network.model is Model.SECRET_CHANNEL
    door = (sink.side or links.network.nodes[links.name].side) if has_side else sink.address
    relayed = not has_side and bool(links.network.relays)
    route = "through the relays" if relayed else f"at {door}" if door else "directly"
    silent = [name for name, sender in links.senders.items() if not sender.responsive]
    clues = [f"no reply from {located(links.node, silent)}"] if silent else []
    unanswered = session.phase is Phase.GREETING and session.heard_at < session.progress_at
    if session.restarts > 1 and session.restarted_at > session.progress_at:
        cause = f"it has restarted {session.restarts} times; see its log"
    elif len(silent) == len(links.senders) and not (unanswered and has_side):
        own = own_address(links)
        ports = f"its port and {port(own)} are" if own else "its port is"
        keys = " with the same network file" if links.network.version > 1 else ""
        cause = (
            f"no answer from {located(links.node, silent)}; check that each is running{keys}, "
            f"and that {ports} open"
        )
        clues = []
    elif unanswered:
        if_any = "" if links.network.version == 1 else ", if any,"
        cause = f"no answer {route}; is it running, with the same key{if_any} and network file?"
        cause += f" Is {port(door)} open?" if door else ""
        if relayed:
            cause += " If so, too many relays are down or malicious"
    elif now - session.heard_at > min(_RECENT_SECONDS, timeout / 2):
        cause = f"it stopped answering {route}" + mtu_hint(links)
    else:
        # Without a side socket, the answers prove that the sink's port is open.
        question = f". {is_open(sink.address)}" if has_side else "; "
        cause = f"it answers, but too few clean packets reach it{question}{on_the_way(links)}"
    if cut and links.stats.disputes.keys() & cut:
        named = [f"{a} -> {b} ({links.stats.disputes.get((a, b), 'down')})" for a, b in cut]
        cause = f"no honest path is left; every way to it crosses {listed(named)}"
    elif cut and cut[0][0] != links.name:
        clues.append(f"down: {listed([' -> '.join(edge) for edge in cut])}")
    return explain(timeout, links.node, cause, clues)
