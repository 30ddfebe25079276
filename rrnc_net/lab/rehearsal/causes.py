"""What held the rate back, judged only by the links' counters and the nodes' statistics."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.lab.rehearsal.outcome import Outcome
from rrnc_net.lab.rehearsal.scenario import DEAD
from rrnc_net.network.rates import show_rate
from rrnc_net.network.solvers import Edge, max_flow_value
from rrnc_net.network.wording import listed

_FULL = 0.9  # of a link's capacity; pacing leaves the rest
_USUAL_BEST = 0.9  # of the honest flow; only jumbo packets leave more
_NEAR_THE_BEST = 0.75
_NOTABLE = 0.05  # of a link's traffic; a smaller waste explains little
_MISDECLARED = 1.25  # the ratio between a declared and a true rate that is worth mending
_MANY_STAGES = 1.5  # a generation's mean
_LONG_QUEUE_SECONDS = 0.25
_LONG_QUEUE_PACKETS = 4  # on a slow link, even the packet in front takes long
_ENOUGH_GENERATIONS = 10  # to measure a rate within a tenth


class Cause(NamedTuple):
    kind: str  # for programs
    text: str


def causes(outcome: Outcome) -> list[Cause]:
    """The gravest first."""
    found = [*_stoppages(outcome), *_duration(outcome), *_relays(outcome)]
    if outcome.honest_flow:
        found += [*_declarations(outcome), *_links(outcome)]
        if not outcome.failures:
            found += [*_stalls(outcome), *_pace(outcome)]
    return found


def _stoppages(outcome: Outcome) -> Iterator[Cause]:
    if cut_off := [sink for sink, flow in outcome.honest_flows.items() if not flow]:
        text = f"No working, honest path leads to {listed(cut_off)}."
        if len(cut_off) < len(outcome.network.sinks):
            text += " All sinks get one stream, so the others soon stall, until the timeout."
        yield Cause("no-honest-path", text)
    for sink, failure in outcome.failures.items():
        yield Cause("failed", f"The transfer to {sink} failed: {failure}.")


def _duration(outcome: Outcome) -> Iterator[Cause]:
    if not outcome.honest_flow or outcome.failures:
        return
    each = _generation_seconds(outcome)
    slowest = _slowest(outcome)
    first = next((s for s, size in enumerate(outcome.bytes_by_second[slowest]) if size), 0)
    if _ENOUGH_GENERATIONS * each > len(outcome.steady):
        text = (
            "The run is too short for a sure rate: data comes in whole generations, "
            f"and one takes {each:.2f} s or more."
        )
        seconds = 10 * ceil(2 * _ENOUGH_GENERATIONS * each / 10)
        if seconds <= limits.REHEARSAL_SECONDS:
            text += f" Try --seconds {seconds}."
        yield Cause("too-short", text)
    if first > outcome.steady.start + each:
        text = f"{slowest} gave out nothing for the first {first} s, so its rate is unsteady."
        yield Cause("late-start", f"{text} Try more --seconds.")


def _relays(outcome: Outcome) -> Iterator[Cause]:
    network, attacks = outcome.network, outcome.scenario.attacks
    for sink in network.sinks:
        checked, polluted = (
            sum(outcome.counted(sink, counter, name) for name in network.upstreams(sink))
            for counter in ("checked_packets", "polluted_packets")
        )
        if polluted:
            text = f"{polluted / checked:.0%} of the packets that {sink} checked were polluted."
            yield Cause("pollution", text)
    ever = {edge: why for turn in outcome.turns for edge, why in turn.disputes.items()}
    if ever:
        names = [f"{' -> '.join(edge)} ({why})" for edge, why in ever.items()]
        yield Cause("disputes", f"Disputed, and routed around where possible: {listed(names)}.")
    if dead := [name for name, kind in attacks.items() if kind == DEAD]:
        yield Cause("dead-relays", f"Dead, and still in the network file: {listed(dead)}.")
    if bad := [name for name in attacks if name not in dead]:
        text = f"Malicious, and still in the network file: {listed(bad)}."
        if outcome.share > 1:
            text += " The honest flow leaves them out, whether or not they pass good data on."
        yield Cause("malicious-relays", text)


def _declarations(outcome: Outcome) -> Iterator[Cause]:
    honest, poor = _honest_links(outcome), _poor(outcome)
    capped, wrong = [], []
    for link in outcome.network.links:
        if not link.rate:
            continue
        true = outcome.capacity(ends := (link.sender, link.receiver))
        name = f"{' -> '.join(ends)} ({show_rate(link.rate)}, really {show_rate(true)})"
        at_ceiling = ends in honest and outcome.carried(ends) >= _FULL * link.rate
        if at_ceiling and link.rate < _FULL * true:
            capped.append(name)
        elif link.rate > _MISDECLARED * true or (poor and true > _MISDECLARED * link.rate):
            wrong.append(name)
    if capped:
        text = f"Held to a declared rate that is too low: {listed(capped)}."
        yield Cause("low-rates", f"{text} Raise it, or leave it out.")
    if wrong:
        yield Cause("wrong-rates", f"Declared at a wrong rate: {listed(wrong)}.")
    rates = list(map(outcome.capacity, outcome.carried_by_second))
    unequal = max(rates) > _MISDECLARED * min(rates)
    measured = bool(outcome.turns)
    if poor and unequal and not (measured or all(link.rate for link in outcome.network.links)):
        text = "The links' rates differ, and not all are declared. Try declaring them."
        yield Cause("undeclared-rates", text)


def _links(outcome: Outcome) -> Iterator[Cause]:
    full, lossy, overrun, queued, chatty = [], [], [], [], []
    for ends in _honest_links(outcome):
        name, traffic = " -> ".join(ends), outcome.links[ends]
        if traffic.utilisation >= _FULL:
            full.append(name)
        if (loss := outcome.scenario.conditions(ends).loss) >= _NOTABLE:
            lossy.append(f"{name} ({loss:.0%})")
        if traffic.drop_rate >= _NOTABLE:
            overrun.append(f"{name} ({traffic.drop_rate:.0%})")
        wait = traffic.queueing_delay(95)
        packets = wait * outcome.capacity(ends) / 8 / outcome.network.mtu
        if wait >= _LONG_QUEUE_SECONDS and packets >= _LONG_QUEUE_PACKETS:
            queued.append(f"{name} ({wait:.2f} s)")
        control = outcome.counted(ends[0], "sent_control_bytes", ends[1])
        if traffic.capacity_bytes and control >= 2 * _NOTABLE * traffic.capacity_bytes:
            chatty.append(f"{name} ({min(1, control / traffic.capacity_bytes):.0%})")
    for kind, title, names in (
        ("full-links", "Full", full),
        ("loss", "Losing packets at random", lossy),
        ("queue-drops", "Dropping packets at a full queue", overrun),
        ("long-queues", "Keeping packets in a long queue", queued),
        ("control-traffic", "Spending capacity on control messages", chatty),
    ):
        if names:
            yield Cause(kind, f"{title}: {listed(names)}.")


def _stalls(outcome: Outcome) -> Iterator[Cause]:
    """A stall before the steady seconds matters too: what it held back is counted in them."""
    generation_bytes = outcome.network.generation_size * outcome.network.row_bytes
    for sink, sizes in outcome.bytes_by_second.items():
        due_each_second = sum(sizes) / len(sizes) >= 2 * generation_bytes
        if due_each_second and (stalled := sizes[1:].count(0)):
            yield Cause(
                "stalls",
                f"{sink} gave out nothing in {stalled} of the seconds. Data waits for the "
                "earliest generation, and then comes in a burst, which can exceed the honest flow.",
            )


def _pace(outcome: Outcome) -> Iterator[Cause]:
    if outcome.share >= _NEAR_THE_BEST:
        part = "a twentieth" if outcome.share > _USUAL_BEST else "a tenth"
        yield Cause("overhead", f"Headers and hashes take {part} or more of every link.")
        return
    if not _poor(outcome):
        return
    slowest = _slowest(outcome)
    stages, generations = (outcome.counted(slowest, name) for name in ("stages", "generations"))
    if not generations:
        yield Cause("nothing-decoded", f"{slowest} decoded no generation in these seconds.")
    carried = _carried_flow(outcome, slowest)
    if carried < _FULL * outcome.honest_flow:
        yield Cause(
            "idle-links",
            f"The senders left capacity unused: the honest links to {slowest} carried "
            f"{carried / outcome.honest_flow:.0%} of the honest flow.",
        )
        # While the links are full, other generations fill the wait for a further stage.
        if generations and stages >= _MANY_STAGES * generations:
            yield Cause(
                "many-stages",
                f"A generation took {stages / generations:.1f} stages to reach {slowest}, "
                "and waiting for them may have left the links idle.",
            )
    if generations and carried and _poor(outcome, carried):
        yield Cause(
            "waste",
            f"Only {outcome.goodput() / carried:.0%} of what the honest links carried to {slowest} "
            "came out as data. The rest was headers, of no use, or not yet decoded.",
        )


def _slowest(outcome: Outcome) -> str:
    return min(outcome.network.sinks, key=outcome.goodput)


def _generation_seconds(outcome: Outcome) -> float:
    """At the honest flow. The source makes smaller generations on slow networks."""
    network, stats = outcome.network, outcome.stats[_slowest(outcome)]
    size: float = network.generation_size * network.row_bytes
    if stats.generations:
        size = stats.stream_bytes / stats.generations
    return 8 * size / outcome.honest_flow


def _poor(outcome: Outcome, flow: float | None = None) -> bool:
    """Whether goodput, even with one more generation, is far below this or the honest flow."""
    under_way = outcome.honest_flow * _generation_seconds(outcome) / len(outcome.steady)
    return outcome.goodput() + under_way < _NEAR_THE_BEST * (flow or outcome.honest_flow)


def _carried_flow(outcome: Outcome, sink: str) -> int:
    """The honest flow, with each link counted at what it carried."""
    rates = {
        ends: round(outcome.carried(ends) * (1 - outcome.scenario.conditions(ends).loss))
        for ends in _honest_links(outcome)
    }
    return max_flow_value(rates, outcome.network.source, sink)


def _honest_links(outcome: Outcome) -> list[Edge]:
    bad = outcome.scenario.attacks.keys()
    return [ends for ends in outcome.carried_by_second if bad.isdisjoint(ends)]
