"""What version 2 costs, and how it takes NAT, moves and narrow paths."""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise

from benchmarks.harness.data import make_sample
from benchmarks.harness.processes import Workspace
from benchmarks.harness.report import Cell
from benchmarks.harness.rig import Rig
from benchmarks.harness.stream import Stream, endless
from benchmarks.network import goodput
from benchmarks.network.behaviour import Check, idle_usage
from benchmarks.network.testbed import MBIT, Run, on_hosts
from rrnc_net.network.model import Address, Model
from rrnc_net.network.shapes import layered
from tests.support.internet import CORE, Internet

_RATE = int(50 * MBIT)  # declared
_NARROW_MTU = 1280


@contextmanager
def online(run: Run, *, nat: bool = True) -> Iterator[tuple[Rig, Internet, dict[str, str]]]:
    """One relay, and the gateways of the ends. With a side channel, only the sink has one."""
    network = layered([1], model=run.model, rate=_RATE)
    has_side = run.model is Model.SECRET_CHANNEL
    hidden = [] if not nat else ["sink"] if has_side else ["source", "sink"]
    gateways = {f"nat-{end}": end for end in hidden}
    with Internet(network.nodes, gateways) as hosts, Workspace() as space:
        network, sides = on_hosts(network, hosts), dict.fromkeys(hidden)
        if nat and has_side:
            sides["source"] = Address(hosts.address("source"), network.nodes["sink"].side.port)
        network = network.with_addresses(dict.fromkeys(hidden), sides)
        rig = Rig(space, network, hosts=hosts, verbose=run.verbose, metrics=not nat, version=2)
        rig.start_relays()
        yield rig, hosts, gateways


def _against_version_1(name: str, run: Run) -> Cell:
    case = goodput.CASES[name]
    # A lost handshake costs 0.1 s, which would weigh too much in a short run.
    seconds = run.seconds if case.layout.loss else run.seconds / 2
    runs = (replace(run, seconds=seconds, version=version) for version in (1, 2))
    old, new = (size / timing.transfer for size, timing in (goodput.send(case, r) for r in runs))
    return Cell(f"{new / old:.1%}", new / old)


def _long_chain(run: Run) -> Cell:
    """Python's start takes 4% of a usual run."""
    case = goodput.CASES["chain-0"]
    return goodput.measure(case, replace(run, seconds=4 * run.seconds))


def _cold(run: Run) -> Cell:
    """Each time with new daemons, to which the source has never spoken."""
    walls = []
    for _ in range(max(1, int(run.seconds / 3))):
        with online(run) as (rig, _, _):
            rig.start_sinks()
            walls.append(rig.send(make_sample(rig.space.folder / "small", 1000), run.timeout).wall)
    return Cell(f"{statistics.median(walls):.2f} s")


def _move(what: str, run: Run) -> Cell:
    """The longest pause at the sink, when each end behind NAT moves in turn."""
    with online(run) as (rig, hosts, gateways):
        stream, pauses = Stream(rig, endless()), []
        for gateway, end in gateways.items():
            time.sleep(run.seconds / 10)
            first = len(stream.arrivals) - 1
            if what == "port":
                hosts.remap(gateway)
            else:
                hosts.renumber(end, gateway)
            stream.catch_up()
            pauses += [b[0] - a[0] for a, b in pairwise(stream.arrivals[first:])]
        stream.end()
    return Cell(f"{max(pauses):.1f} s")


def _narrow(run: Run) -> Cell:
    """From the source's launch, and for the slower of the two hops."""
    return Cell(f"{max(_time_to_name(receiver, run) for receiver in ('r1', 'sink')):.1f} s")


def _time_to_name(receiver: str, run: Run) -> float:
    with online(run, nat=False) as (rig, hosts, _):
        hosts.drop_over(CORE, receiver, _NARROW_MTU)
        rig.start_sinks()
        rig.wait_up()
        source = rig.start("source", make_sample(rig.space.folder / "sample", 1_000_000).path)
        finding = f"to {receiver} drops packets over {_NARROW_MTU} bytes"
        return source.wait_until(lambda: finding in source.log())


def _idle(run: Run) -> Cell:
    with online(run) as (rig, _, _):
        datagrams, _ = idle_usage(rig, run.seconds / 5, run.seconds)
    return Cell(f"{datagrams:.1f} datagrams/s")


_RATIOS = {
    "v2-chain": ("clean chain", "chain-0"),
    "v2-lossy": ("lossy chain", "chain-10"),
    "v2-pollute": ("one of 3 relays pollutes", "parallel-pollute"),
}

CHECKS = {
    **{
        row: Check(f"goodput over version 1's: {label}", partial(_against_version_1, case))
        for row, (label, case) in _RATIOS.items()
    },
    "v2-long": Check("the clean chain, with a file four times as long", _long_chain),
    "v2-cold": Check("a 1 kB file on a cold network", _cold),
    "v2-new-port": Check("pause after a NAT changes the port", partial(_move, "port")),
    "v2-new-address": Check("pause after an address changes", partial(_move, "address")),
    "v2-narrow": Check("until a narrow path is named", _narrow),
    "v2-idle": Check("the busiest idle node, with NAT", _idle),
}
