"""Why a sink made no progress, as well as the source can tell."""

from rrnc_net.protocol.diagnosis import explain, located, mtu_hint, on_the_way, own_port, port
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.source.phases import Phase
from rrnc_net.protocol.source.session import SinkSession

_RECENT_SECONDS = 2.0  # two keepalives


def at_source(now: float, links: Links, session: SinkSession, timeout: float) -> str:
    sink = links.network.nodes[session.name]
    relayed = not sink.side and bool(links.network.relays)
    route = "through the relays" if relayed else f"at {sink.side or sink.address}"
    silent = [name for name, sender in links.senders.items() if not sender.responsive]
    clues = [f"no reply from {located(links, silent)}"] if silent else []
    unanswered = session.phase is Phase.GREETING and session.heard_at < session.progress_at
    if session.restarts > 1 and session.restarted_at > session.progress_at:
        cause = f"it has restarted {session.restarts} times; see its log"
    elif len(silent) == len(links.senders) and not (unanswered and sink.side):
        cause = (
            f"no answer from {located(links, silent)}; check that each is running, "
            f"and that its port and {own_port(links)} are open"
        )
        clues = []
    elif unanswered:
        cause = (
            f"no answer {route}; is it running, with the same key and network file? "
            f"Is {port(sink.side or sink.address)} open?"
        )
        if relayed:
            cause += " If so, too many relays are down or malicious"
    elif now - session.heard_at > min(_RECENT_SECONDS, timeout / 2):
        cause = f"it stopped answering {route}" + mtu_hint(links)
    else:
        # Without a side socket, the answers prove that the sink's port is open.
        question = f". Is {port(sink.address)} open? If so," if sink.side else ";"
        cause = f"it answers, but too few clean packets reach it{question} {on_the_way(links)}"
    return explain(timeout, links, cause, clues)
