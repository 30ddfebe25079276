"""What held the rate back, judged only by the links' counters and the nodes' statistics."""

from collections.abc import Iterator
from typing import NamedTuple

from rrnc_net.lab.rehearsal.outcome import Outcome
from rrnc_net.lab.rehearsal.scenario import DEAD
from rrnc_net.network.model import Link
from rrnc_net.network.rates import show_rate
from rrnc_net.network.solvers import Edge
from rrnc_net.network.wording import listed

_FULL = 0.9  # of a link's capacity; pacing leaves the rest
_NEAR_THE_BEST = 0.75  # of the honest flow; headers and hashes leave about 0.89
_NOTABLE = 0.05  # of a link's traffic; a smaller waste explains little
_MISDECLARED = 1.25  # the ratio between a declared and a true rate that is worth mending
_MANY_STAGES = 1.5  # a generation's mean; each after the first costs a round trip
_LONG_QUEUE_SECONDS = 0.25


class Cause(NamedTuple):
    kind: str  # for programs
    text: str


def causes(outcome: Outcome) -> list[Cause]:
    """The gravest first."""
    found = list(_stoppages(outcome))
    if outcome.honest_flow and not outcome.failures:
        found += [*_relays(outcome), *_declarations(outcome), *_links(outcome)]
        found += [*_stalls(outcome), *_pace(outcome)]
    return found


def _stoppages(outcome: Outcome) -> Iterator[Cause]:
    if cut_off := [sink for sink, flow in outcome.honest_flows.items() if not flow]:
        yield Cause("no-honest-path", f"No working, honest path leads to {listed(cut_off)}.")
    for sink, failure in outcome.failures.items():
        yield Cause("failed", f"The transfer to {sink} failed: {failure}")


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
    if dead := [name for name, kind in attacks.items() if kind == DEAD]:
        yield Cause("dead-relays", f"Dead, and still in the network file: {listed(dead)}.")
    if bad := [name for name in attacks if name not in dead]:
        yield Cause("malicious-relays", f"Malicious, and still in the network file: {listed(bad)}.")


def _declarations(outcome: Outcome) -> Iterator[Cause]:
    def true_rate(link: Link) -> float:
        return outcome.capacity((link.sender, link.receiver))

    links = outcome.network.links
    wrong = [
        f"{link.sender} -> {link.receiver} ({show_rate(link.rate)}, "
        f"really {show_rate(true_rate(link))})"
        for link in links
        if link.rate and not 1 / _MISDECLARED <= true_rate(link) / link.rate <= _MISDECLARED
    ]
    if wrong:
        yield Cause("wrong-rates", f"Declared at a wrong rate: {listed(wrong)}.")
    rates = list(map(true_rate, links))
    unequal = max(rates) > _MISDECLARED * min(rates)
    if unequal and outcome.share < _NEAR_THE_BEST and not all(link.rate for link in links):
        yield Cause("undeclared-rates", "The links' rates differ, and not all are declared.")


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
        if (wait := traffic.queueing_delay(95)) >= _LONG_QUEUE_SECONDS:
            queued.append(f"{name} ({wait:.2f} s)")
        control = outcome.counted(ends[0], "sent_control_bytes", ends[1])
        if traffic.capacity_bytes and control >= 2 * _NOTABLE * traffic.capacity_bytes:
            chatty.append(f"{name} ({control / traffic.capacity_bytes:.0%})")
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
        yield Cause("overhead", "Headers and hashes take a tenth or more of every link.")
        return
    slowest = min(outcome.network.sinks, key=outcome.goodput)
    stages, generations = (outcome.counted(slowest, name) for name in ("stages", "generations"))
    if not generations:
        yield Cause("nothing-decoded", f"{slowest} decoded no generation in these seconds.")
    elif stages >= _MANY_STAGES * generations:
        yield Cause(
            "many-stages",
            f"A generation took {stages / generations:.1f} stages to reach {slowest}; "
            "each after the first costs a round trip.",
        )
    busiest = max(_honest_links(outcome), key=lambda ends: outcome.links[ends].utilisation)
    if (used := outcome.links[busiest].utilisation) < _FULL:
        yield Cause(
            "idle-links",
            f"The senders' pace left every honest link underused: the busiest, "
            f"{' -> '.join(busiest)}, was {used:.0%} used.",
        )


def _honest_links(outcome: Outcome) -> list[Edge]:
    bad = outcome.scenario.attacks.keys()
    return [ends for ends in outcome.carried_by_second if bad.isdisjoint(ends)]
