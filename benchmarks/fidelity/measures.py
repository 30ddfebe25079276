"""The steady goodput at a network's first sink, in bit/s: simulated, and on real daemons."""

import subprocess
import time
from dataclasses import replace

from benchmarks.harness.rig import Rig
from benchmarks.harness.stream import Stream, endless
from benchmarks.network.testbed import Wire, joined, on_hosts
from rrnc_net.lab.rehearsal import Scenario, rehearse
from rrnc_net.network.model import Network
from tests.support.netns import queue_bytes


def simulated(network: Network, scenario: Scenario, seconds: int) -> float:
    """Each link has the queue that the namespaces give it."""
    links = {
        (a, b): replace(scenario.conditions((a, b)), queue_bytes=queue_bytes(rate))
        for a, b, rate, *_ in _wires(network, scenario)
        if rate
    }
    outcome = rehearse(network, replace(scenario, links=links), seconds=seconds)
    return outcome.goodput(network.sinks[0])


def real(network: Network, scenario: Scenario, seconds: int, verbose: bool) -> float:
    with joined(network, _wires(network, scenario)) as (space, hosts):
        rig = Rig(space, on_hosts(network, hosts), hosts=hosts, verbose=verbose)
        rig.start_relays(scenario.attacks)
        for sink in network.sinks[1:]:
            rig.start(sink, "--out", "-", "--once", stdout=subprocess.DEVNULL)
        stream = Stream(rig, endless())
        began = stream.writes[0][0]  # the source's start, like second 0 in the simulator
        time.sleep(max(0, began + seconds - time.monotonic()))
        goodput = 8 * stream.rate(began + seconds // 3, began + seconds)
        stream.end()
        if scenario.attacks:
            rig.check_polluted()
        return goodput


def _wires(network: Network, scenario: Scenario) -> list[Wire]:
    """A sink that the source feeds directly has its side channel on that link."""
    wires: list[Wire] = []
    for link in network.links:
        true = scenario.conditions(ends := (link.sender, link.receiver))
        wires.append((*ends, true.rate or link.rate, true.loss, true.delay))
    for name, node in network.nodes.items():
        if node.side and name not in network.downstreams(network.source):
            wires.append((network.source, name, None, 0.0, scenario.side_delay))
    return wires
