"""A rehearsal's outcome as JSON. docs/rehearse.md describes the keys."""

from rrnc_net.lab.rehearsal.causes import causes
from rrnc_net.lab.rehearsal.outcome import Outcome, Turn
from rrnc_net.network.model import Link

VERSION = 1


def summary(outcome: Outcome) -> dict[str, object]:
    return {
        "version": VERSION,
        "model": outcome.network.model,
        "seed": outcome.seed,
        "seconds": outcome.steady.stop,
        "steady_from": outcome.steady.start,
        "honest_flow": outcome.honest_flow,
        "share": _share(outcome.goodput(), outcome.honest_flow),
        "sinks": {sink: _sink(outcome, sink) for sink in outcome.network.sinks},
        "links": [_link(outcome, link) for link in outcome.network.links],
        "causes": [cause._asdict() for cause in causes(outcome)],
        "plans": list(map(_plan, outcome.turns)),
    }


def _plan(turn: Turn) -> dict[str, object]:
    return {
        "at": turn.at,
        "shares": [{"from": a, "to": b, "share": round(x, 4)} for (a, b), x in turn.shares.items()],
        "disputes": [{"from": a, "to": b, "evidence": x} for (a, b), x in turn.disputes.items()],
    }


def _share(goodput: float, flow: int) -> float | None:
    return round(goodput / flow, 4) if flow else None


def _sink(outcome: Outcome, sink: str) -> dict[str, object]:
    return {
        "goodput": round(outcome.goodput(sink)),
        "honest_flow": outcome.honest_flows[sink],
        "share": _share(outcome.goodput(sink), outcome.honest_flows[sink]),
        "failure": outcome.failures.get(sink),
        "bytes_by_second": outcome.bytes_by_second[sink],
    }


def _link(outcome: Outcome, link: Link) -> dict[str, object]:
    traffic = outcome.links[ends := (link.sender, link.receiver)]
    return {
        "from": link.sender,
        "to": link.receiver,
        "declared_rate": link.rate,
        "capacity": round(outcome.capacity(ends)),
        "carried": round(outcome.carried(ends)),
        "lost": round(traffic.loss_rate, 4),
        "dropped": round(traffic.drop_rate, 4),
        "queue_seconds": {f"p{rank}": traffic.queueing_delay(rank) for rank in (50, 95)},
        "bytes_by_second": list(map(round, outcome.carried_by_second[ends])),
    }
