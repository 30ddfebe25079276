"""What a relay's work costs, and what it takes to crowd it out. All in version 2."""

import signal
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from statistics import mean
from typing import Any

from benchmarks.harness.processes import NoResult
from benchmarks.harness.report import Cell
from benchmarks.harness.rig import Rig
from benchmarks.harness.stream import Stream, endless
from benchmarks.network.behaviour import Check
from benchmarks.network.inventor import DATAGRAMS_PER_SECOND
from benchmarks.network.testbed import MBIT, Layout, Run, joined, on_hosts, testbed
from benchmarks.network.version2 import online
from rrnc_net.daemon.udp.drops import Drop
from rrnc_net.network.shapes import from_links
from rrnc_net.protocol.wire import FRAME_OVERHEAD_BYTES
from tests.support.internet import CORE
from tests.support.intruder import Flood, forgeries, impostor, last_packet, recorded, tap

_RATE = int(100 * MBIT)
_STREAM_RATE = int(50 * MBIT)
_SHORTEST_SPELL_SECONDS = 0.5  # several generations


def _cpu(layout: Layout, run: Run) -> Cell:
    """In the last quarter of a long stream, once the polling interval has settled."""
    with testbed(layout, replace(run, version=2)) as (rig, _):
        rig.start_relays()
        stream, relay = Stream(rig, endless()), rig.daemons["r1"]
        time.sleep(3 * run.seconds)
        before = relay.cpu_seconds()
        rate = _rate_over(stream, run.seconds)
        share = (relay.cpu_seconds() - before) / run.seconds
        stream.end()
    return Cell(f"{share:.1%} of a core, for {8 * rate / MBIT:.0f} Mbit/s", share)


def _forged(run: Run, *, right_index: bool, mixed: bool) -> Cell:
    """In the source's name, on a link with room for it."""
    with online(run, nat=False) as (rig, hosts, _):
        stream = Stream(rig, endless())
        with tap(hosts, CORE) as wiretap:
            stream.catch_up()
            *ends, genuine = last_packet(recorded(wiretap), hosts.address("r1"))
        datagrams = forgeries(genuine, right_index=right_index, mixed=mixed)
        bits = 8 * (mean(map(len, datagrams)) + FRAME_OVERHEAD_BYTES) * DATAGRAMS_PER_SECOND

        def flood() -> Flood:
            return Flood(impostor(hosts, CORE, *ends), datagrams, bits, run.timeout)

        return _beside(flood, stream, rig, "source", run)


def _invented(attack: str, run: Run) -> Cell:
    """By a second upstream, which has valid keys and a link with room for it."""
    honest = [("source", "r0"), ("r0", "r1"), ("r1", "sink"), ("source", "bad")]
    links = [*((*ends, _STREAM_RATE) for ends in honest), ("bad", "r1", _STREAM_RATE)]
    network = from_links(links, model=run.model)
    wires = [(*ends, _STREAM_RATE, 0.0, 0.0) for ends in honest] + [("bad", "r1", None, 0.0, 0.0)]
    wires += [("source", name, None, 0.0, 0.0) for name, at in network.nodes.items() if at.side]
    with joined(network, wires) as (space, hosts):
        network = on_hosts(network, hosts)
        rig = Rig(space, network, hosts=hosts, verbose=run.verbose, metrics=True, version=2)
        rig.start_relays({"bad": f"benchmarks.network.inventor:{attack}"})

        @contextmanager
        def flood() -> Any:
            rig.daemons["bad"].child.send_signal(signal.SIGUSR1)
            yield
            rig.daemons["bad"].child.send_signal(signal.SIGUSR1)

        return _beside(flood, Stream(rig, endless()), rig, "bad", run)


def _beside(
    flood: Callable[[], AbstractContextManager[Any]], stream: Stream, rig: Rig, name: str, run: Run
) -> Cell:
    """A spell without the flood, and one with it. It comes to r1, as from the named neighbour."""
    seconds, relay = max(run.seconds / 2, _SHORTEST_SPELL_SECONDS), rig.daemons["r1"]
    stream.catch_up()  # past the start
    quiet = _rate_over(stream, seconds)
    with flood():
        before = relay.cpu_seconds()
        flooded = _rate_over(stream, seconds)
        cpu = relay.cpu_seconds() - before
    counts = rig.link_counts("r1")[name]
    stream.end()
    counts.pop(f"dropped {Drop.RECEIVE_BUFFER_FULL}", None)  # the relay never read those
    refused = sum(count for reason, count in counts.items() if reason.startswith("dropped"))
    if not refused:
        raise NoResult("the flood did not arrive")
    text = f"{refused / seconds:,.0f} a second; {flooded / quiet:.0%}; {cpu / seconds:.0%}"
    return Cell(text, flooded / quiet)


def _rate_over(stream: Stream, seconds: float) -> float:
    began = time.monotonic()
    time.sleep(seconds)
    return stream.rate(began, time.monotonic())


CHECKS = {
    "cpu-declared": Check(
        "a relay at 100 Mbit/s", partial(_cpu, Layout("undeclared", declared_rate=_RATE))
    ),
    "cpu-undeclared": Check(
        "the same, no rate declared", partial(_cpu, Layout("undeclared", rate=_RATE))
    ),
    **{
        f"forged-{size}-{index}": Check(
            f"forged datagrams: {size}, {index} index",
            partial(_forged, right_index=index == "right", mixed=size == "mixed"),
        )
        for size in ("small", "mixed")
        for index in ("wrong", "right")
    },
    "invented": Check("invented groups, of full length", partial(_invented, "Invent")),
    "invented-mixed": Check("invented groups, of mixed lengths", partial(_invented, "InventMixed")),
}
