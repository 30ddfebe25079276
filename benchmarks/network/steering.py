"""Steering on real daemons, with no rate declared. Shares are of the honest flow."""

import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from benchmarks.harness.data import make_sample
from benchmarks.harness.processes import NoResult
from benchmarks.harness.report import Cell
from benchmarks.harness.rig import Rig
from benchmarks.harness.stream import Stream, endless
from benchmarks.network.behaviour import Check, follow
from benchmarks.network.testbed import MBIT, Run, joined, on_hosts
from rrnc_net.lab.rehearsal import Scenario, honest_flows, undeclared
from rrnc_net.lab.rehearsal.scenario import DEAD
from rrnc_net.network.model import Network
from rrnc_net.network.shapes import butterfly, from_links, layered
from tests.support.netns import Hosts

_RATE = int(10 * MBIT)
_EXPECTED_SHARE = 0.8  # sizes the file
_UPLINKS = {"r1": 20, "r2": 8, "r3": 3}

# With their true rates.
_DIAMOND = layered([1, 3, 1], rate=2 * _RATE)
_BONDED = from_links(
    [
        *(("source", name, int(mbit * MBIT)) for name, mbit in _UPLINKS.items()),
        *((name, "sink", 10 * _RATE) for name in _UPLINKS),
    ]
)


@contextmanager
def testbed_of(true: Network, run: Run, *, declared: bool = False) -> Iterator[tuple[Rig, Hosts]]:
    links = [(link.sender, link.receiver, link.rate if declared else None) for link in true.links]
    network = from_links(links, model=run.model)
    wires = [(link.sender, link.receiver, link.rate, 0.0, 0.0) for link in true.links]
    wires += [("source", name, None, 0.0, 0.0) for name, at in network.nodes.items() if at.side]
    with joined(network, wires) as (space, hosts):
        network = on_hosts(network, hosts)
        yield Rig(space, network, hosts=hosts, verbose=run.verbose, version=2), hosts


def _honest_flow(true: Network, bad: Mapping[str, str]) -> int:
    return min(honest_flows(*undeclared(true, Scenario(attacks=bad))).values())


def _transfer(true: Network, bad: Mapping[str, str], run: Run) -> Cell:
    """Over the whole `rrnc source` command."""
    flow, run = _honest_flow(true, bad), replace(run, seconds=2 * run.seconds)
    attacks = {name: kind for name, kind in bad.items() if kind != DEAD}
    with testbed_of(true, run) as (rig, _):
        rig.start_relays(attacks, bad.keys() - attacks.keys())
        rig.start_sinks()
        size = int(flow / 8 * _EXPECTED_SHARE * run.seconds)
        rate = 8 * size / rig.send(make_sample(rig.space.folder / "sample", size), run.timeout).wall
        check_disputed(rig, attacks)
    return Cell(f"{rate / flow:.2f} of {flow / MBIT:g} Mbit/s", rate / flow)


def check_disputed(rig: Rig, attacks: Mapping[str, str]) -> None:
    if attacks and '"evidence": "junk"' not in rig.daemons["source"].log():
        raise NoResult("the attack spoilt no link")


def _turns_bad(run: Run) -> Cell:
    attacks = {"r1": "benchmarks.network.switch:Switch"}
    with testbed_of(true := layered([2, 2], rate=2 * _RATE), run) as (rig, _):
        rig.start_relays(attacks)
        toggle = partial(rig.daemons["r1"].child.send_signal, signal.SIGUSR1)
        cell = follow(Stream(rig, endless()), run, (toggle, _honest_flow(true, attacks)))
        check_disputed(rig, attacks)
        return cell


def _dies(run: Run) -> Cell:
    with testbed_of(_DIAMOND, run) as (rig, _):
        rig.start_relays()
        stream = Stream(rig, endless())
        return follow(stream, run, (rig.daemons.pop("r2").child.kill, 2 * _RATE))


def _rate_changes(run: Run) -> Cell:
    with testbed_of(_BONDED, run) as (rig, hosts):
        rig.start_relays()
        others = (_UPLINKS["r2"] + _UPLINKS["r3"]) * MBIT
        rates = _UPLINKS["r1"] * MBIT / 4, _UPLINKS["r1"] * MBIT
        changes = [(partial(hosts.set_rate, "source", "r1", r), r + others) for r in rates]
        return follow(Stream(rig, endless()), run, *changes)


def _cpu(run: Run) -> Cell:
    """Of all daemons, start-up included. With declared rates, a fixed plan is as fast."""
    seconds = []
    for options in ["--fixed-plan"], []:
        with testbed_of(layered([2, 2], rate=2 * _RATE), run, declared=True) as (rig, _):
            rig.start_relays()
            rig.start_sinks()
            rig.wait_up()
            size = int(4 * _RATE / 8 * _EXPECTED_SHARE * run.seconds)
            sample = make_sample(rig.space.folder / "sample", size)
            rig.start("source", sample.path, *options).finish(run.timeout)
            sample.check(rig.inbox("sink") / "sample")
            seconds.append(sum(daemon.cpu_seconds() for daemon in rig.daemons.values()))
    return Cell(f"{seconds[1] / seconds[0] - 1:+.0%}")


def _share(label: str, true: Network, bad: Mapping[str, str]) -> Check:
    return Check(label, partial(_transfer, true, bad))


def _mesh(width: int) -> Check:
    bad = {f"r{1 + layer * width}": "pollute" for layer in range(3)}
    label = f"{width} x {width} x {width}, a polluter in each layer"
    return _share(label, layered([width] * 3, rate=_RATE), bad)


CHECKS = {
    "steer-2x2x2": _mesh(2),
    "steer-3x3x3": _mesh(3),
    "steer-polluter": _share("1 x 3 x 1, a polluter in the middle", _DIAMOND, {"r2": "pollute"}),
    "steer-dead": _share("1 x 3 x 1, a dead relay in the middle", _DIAMOND, {"r2": DEAD}),
    "steer-uplinks": _share("uplinks of 20, 8 and 3 Mbit/s", _BONDED, {}),
    "steer-butterfly": _share("butterfly; routing gets 0.75 at most", butterfly(_RATE), {}),
    "steer-turns-bad": Check("a relay of 2 x 2 starts to pollute", _turns_bad),
    "steer-dies": Check("a middle relay of 1 x 3 x 1 dies", _dies),
    "steer-rate": Check("the best uplink drops to a quarter, and comes back", _rate_changes),
    "steer-cpu": Check("CPU time beside `--fixed-plan`, on an honest 2 x 2", _cpu),
}
