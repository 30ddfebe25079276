"""Sharing a link, following a change, a small file, and an idle network."""

import signal
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.harness.data import make_sample
from benchmarks.harness.processes import Process
from benchmarks.harness.report import Cell
from benchmarks.harness.rig import Rig
from benchmarks.harness.stream import Stream, endless
from benchmarks.network.peers import TcpFlow
from benchmarks.network.testbed import MBIT, Layout, Run, testbed

_RATE = 50 * MBIT
_LAN = Layout("undeclared")
_FOLLOWED_SHARE = 0.7  # of the new bound


class Check(NamedTuple):
    label: str
    measure: Callable[[Run], Cell]


def _share(control: str, run: Run) -> Cell:
    """TCP joins on the last hop, where a router holds the one queue."""
    with testbed(Layout("undeclared", rate=_RATE, routed=True), run) as (rig, hosts):
        rig.start_relays()
        stream = Stream(rig, endless())
        flow = TcpFlow(rig.space, hosts, ("r1", "sink"), control, run.seconds)
        theirs = flow.finish(run.timeout) * 8 / _RATE
        ours = stream.rate(flow.client.began, time.monotonic()) * 8 / _RATE
        stream.end()
    return Cell(f"rrnc {ours:.0%}, TCP {theirs:.0%}")


def follow(stream: Stream, run: Run, *changes: tuple[Callable[[], object], float]) -> Cell:
    """Make each change, which leaves the bound that comes with it, and time the response."""
    phase, window = run.seconds / 2, run.seconds / 10
    time.sleep(2 * window)
    phases = []
    for change, bound in changes:
        change()
        phases.append((time.monotonic(), bound))
        time.sleep(phase)
    stream.end()
    texts = []
    for start, bound in phases:
        end, wanted = start + phase, _FOLLOWED_SHARE * bound / 8
        good = (
            moment - start
            for moment in np.arange(start, end - window, window / 10)
            if min(stream.rate(moment, moment + window), stream.rate(moment, end)) >= wanted
        )
        lag = next(good, None)
        settled = stream.rate(end - 2 * window, end) * 8 / bound
        took = f"over {phase - window:.1f}" if lag is None else f"{lag:.1f}"
        texts.append(f"{took} s (to {settled:.0%})")
        if run.verbose:
            moments = np.arange(start, end, window / 2)
            rates = (f"{stream.rate(t, t + window / 2) * 8 / MBIT:.0f}" for t in moments)
            print(f"    Mbit/s each {window / 2:g} s, of {bound / MBIT:g}:", *rates)
    return Cell(", ".join(texts))


def _rate_drop(layout: Layout, run: Run) -> Cell:
    with testbed(layout, run) as (rig, hosts):
        rig.start_relays()
        changes = [(partial(hosts.set_rate, "r1", "sink", r), r) for r in (_RATE / 4, _RATE)]
        return follow(Stream(rig, endless()), run, *changes)


def _attack(run: Run) -> Cell:
    with testbed(Layout("parallel"), run) as (rig, _):
        rig.start_relays({"r1": "benchmarks.network.switch:Switch"})
        toggle = partial(rig.daemons["r1"].child.send_signal, signal.SIGUSR1)
        cell = follow(Stream(rig, endless()), run, (toggle, 2 * _RATE), (toggle, 3 * _RATE))
        rig.check_polluted()
        return cell


def _small_file(run: Run) -> Cell:
    with testbed(_LAN, run) as (rig, _):
        rig.start_relays()
        rig.start_sinks()
        paths = [rig.space.folder / f"small{n}" for n in range(max(1, int(run.seconds / 2)))]
        wall = statistics.median(rig.send(make_sample(p, 1000), run.timeout).wall for p in paths)
    return Cell(f"{wall:.2f} s")


def _idle(run: Run) -> Cell:
    with testbed(_LAN, run) as (rig, _):
        rig.start_relays()
        datagrams, cpu = idle_usage(rig, run.seconds / 5, run.seconds / 2)
    return Cell(f"{datagrams:.1f} datagrams/s, {cpu:.1%} of a core")


def idle_usage(rig: Rig, pause: float, span: float) -> np.ndarray:
    """The most datagrams and CPU time a second, after a transfer from a watched folder."""
    rig.start_sinks()
    outbox = rig.space.folder / "outbox"
    outbox.mkdir()
    sample = make_sample(outbox / "sample", 1_000_000)
    source = rig.start("source", "--watch", outbox)
    source.wait_until(lambda: '"delivered"' in source.log())
    sample.check(rig.inbox("sink") / "sample")
    time.sleep(pause)
    before = _usage(*rig.daemons.values())
    time.sleep(span)
    return (_usage(*rig.daemons.values()) - before).max(axis=0) / span


def _usage(*daemons: Process) -> np.ndarray:
    """For each daemon, the UDP datagrams that its host has sent, and its CPU time."""
    rows = []
    for daemon in daemons:
        lines = daemon.proc("net/snmp").splitlines()
        names, values = (line.split() for line in lines if line.startswith("Udp:"))
        rows.append((int(values[names.index("OutDatagrams")]), daemon.cpu_seconds()))
    return np.array(rows)


_DROP = "a link drops to a quarter, and comes back"

CHECKS = {
    "share-cubic": Check("a bottleneck shared with TCP (CUBIC)", partial(_share, "cubic")),
    "share-bbr": Check("a bottleneck shared with TCP (BBR)", partial(_share, "bbr")),
    "rate-drop": Check(_DROP, partial(_rate_drop, Layout("long-haul"))),
    "rate-drop-undeclared": Check(
        f"{_DROP}; no rate declared", partial(_rate_drop, Layout("undeclared", _RATE))
    ),
    "attack-on-off": Check("one of 3 relays starts to pollute, and stops", _attack),
    "small-file": Check("a 1 kB file, start-up included", _small_file),
    "idle": Check("the busiest node of an idle network", _idle),
}
