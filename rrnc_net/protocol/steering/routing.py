"""Decides what the next plan's flows are, from the rates that nodes report and the disputes."""

from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from statistics import median

from rrnc_net.limits import QUOTA_SLOTS
from rrnc_net.network.model import Network
from rrnc_net.network.planner import balanced_flow, reachable
from rrnc_net.network.solvers import Edge, max_flow_value
from rrnc_net.protocol.steering.agent import LOCAL, UNMEASURED
from rrnc_net.protocol.steering.disputes import PROOF_OF_MALICE, Dispute, Evidence
from rrnc_net.protocol.steering.messages import RATE_UNIT_BYTES

Flow = Mapping[Edge, int]

_EXCESS_SHARE = 0.04  # of a flow, that may lie on links too slow for it, before a new plan
_RESCUE_SHARE = 0.33  # likewise; sinks have then been asking for stages half as large again
# Under a ceiling, noise can only lower an estimate, and a path takes the least of several.
_DECLARED_GAIN = 1.02
_CULPRIT_DISPUTES = 2  # a node with so many is left out altogether
_CULPRIT_SHARE = 0.5  # unless that leaves less than this part of the flow
_LENIENCY = set(Evidence) - {Evidence.SLOW, Evidence.REDUNDANT}, PROOF_OF_MALICE, ()


@dataclass(frozen=True)
class Routes:
    """For each sink."""

    flows: Sequence[Flow]
    rates: Sequence[float]  # bytes of frames a second; infinite if they are not known
    cuts: Sequence[list[Edge]]  # if no undisputed path is left, the links that close each way
    changed: bool  # the flows
    rescued: bool  # from links that lost much of each stage


def route(
    network: Network,
    reported: Mapping[Edge, int],
    disputes: Mapping[Edge, Dispute],
    old: Sequence[Flow],
    wanted: Sequence[int],
    receiving: Sequence[int],
    keep: bool,
) -> Generator[None, None, Routes]:
    """If it may `keep` the old flows, it does so while they are nearly as good as new ones.

    That is judged at the pace of the slowest sink that is `receiving`. One that is not `wanted`
    gets no flow.
    """
    rates, known = _rates(network, reported)
    capped = {e: int(d.ceiling / RATE_UNIT_BYTES) for e, d in disputes.items()}
    trusted = {e: rate for e, r in rates.items() if (rate := min(r, capped.get(e, r)))}
    suspects = {end for edge in disputes for end in edge} - {network.source, *network.sinks}
    # Silence is the sender's own, and a dead relay must not count against the one below it.
    telling = [e for e, d in disputes.items() if not capped[e] and d.evidence != Evidence.SILENT]
    innocent = _without_culprits(trusted, telling, suspects)
    choices: list[tuple[dict[Edge, int], int]] = [({}, 0) for _ in network.sinks]
    cuts: list[list[Edge]] = [[] for _ in network.sinks]
    for index in wanted:
        sink = network.sinks[index]
        usable, value = trusted, max_flow_value(trusted, network.source, sink)
        near = set() if value else reachable(trusted, network.source)
        above = network.above(sink)
        cuts[index] = [e for e in _edges(network) if e[0] in near and e[1] in above - near]
        if not value:
            usable, value = _last_resort(network, sink, rates, disputes)
        elif innocent != trusted:
            without = max_flow_value(innocent, network.source, sink)
            usable, value = (
                (innocent, without) if without >= _CULPRIT_SHARE * value else (usable, value)
            )
        choices[index] = usable, value
        yield
    pace = min((choices[index][1] for index in receiving if choices[index][1]), default=0)
    keep = keep and all(_suits(old[index], *choices[index], pace) for index in receiving)
    excesses = (_excess(old[index], choices[index][0], pace) for index in receiving)
    rescued = max(excesses, default=0) > _RESCUE_SHARE * pace
    flows = [flow if index in wanted else {} for index, flow in enumerate(old)]
    for index, (usable, value) in enumerate(() if keep else choices):
        if value:
            sink = network.sinks[index]
            flows[index] = yield from balanced_flow(usable, network.source, sink, value, suspects)
    speeds = [v * RATE_UNIT_BYTES if known and 0 < v < LOCAL else inf for _, v in choices]
    return Routes(flows, speeds, cuts, changed := flows != list(old), changed and rescued)


def _edges(network: Network) -> list[Edge]:
    return [(link.sender, link.receiver) for link in network.links]


def _rates(network: Network, reported: Mapping[Edge, int]) -> tuple[dict[Edge, int], bool]:
    """Each link's, and whether any is known. One that is not counts as declared, or as usual."""
    rates = {}
    for edge in _edges(network):
        declared, rate = network.rate(*edge), reported.get(edge, UNMEASURED)
        ceiling = max(1, declared // 8 // RATE_UNIT_BYTES) if declared else LOCAL
        if declared:
            rates[edge] = (
                ceiling if rate == UNMEASURED else min(int(_DECLARED_GAIN * rate), ceiling)
            )
        elif rate != UNMEASURED:
            rates[edge] = min(rate, ceiling)
    working = [rate for rate in rates.values() if rate]
    usual = int(median(working)) if working else 1
    return {edge: rates.get(edge, usual) for edge in _edges(network)}, bool(working)


def _last_resort(
    network: Network, sink: str, rates: Mapping[Edge, int], disputes: Mapping[Edge, Dispute]
) -> tuple[dict[Edge, int], int]:
    """Disputed links, the least suspect first. The code may yet correct what they do."""
    for worst in _LENIENCY:
        banned = {edge for edge, dispute in disputes.items() if dispute.evidence in worst}
        usable = {edge: rate for edge, rate in rates.items() if rate and edge not in banned}
        if value := max_flow_value(usable, network.source, sink):
            break
    return usable, value


def _without_culprits(
    rates: dict[Edge, int], cut: list[Edge], suspects: set[str]
) -> dict[Edge, int]:
    """A liar's other links would each take another audit to find."""
    while counts := Counter(end for edge in cut for end in edge if end in suspects):
        ((culprit, count),) = counts.most_common(1)
        if count < _CULPRIT_DISPUTES:
            break
        cut = [edge for edge in cut if culprit not in edge]
        rates = {edge: rate for edge, rate in rates.items() if culprit not in edge}
    return rates


def _suits(flow: Flow, usable: Mapping[Edge, int], value: int, pace: int) -> bool:
    if not value:
        return True
    return flow.keys() <= usable.keys() and _excess(flow, usable, pace) <= _EXCESS_SHARE * pace


def _excess(flow: Flow, usable: Mapping[Edge, int], pace: int) -> float:
    """What the flow puts on its links beyond their rates."""
    return sum(max(0, slots * pace / QUOTA_SLOTS - usable.get(e, 0)) for e, slots in flow.items())
