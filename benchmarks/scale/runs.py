"""A stream crosses a mesh with no rate declared. Halfway, a relay in it starts to pollute."""

import signal
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import mean
from typing import Any

from benchmarks.harness.processes import NoResult
from benchmarks.harness.stream import Stream, endless
from benchmarks.network.steering import check_disputed, testbed_of
from benchmarks.network.switch import Switch
from benchmarks.network.testbed import Run
from rrnc_net.lab.rehearsal import Scenario, honest_flows, undeclared
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Network
from rrnc_net.network.shapes import from_links

COLUMNS = "share", "settles in", "share with the polluter", "settles again in", "source's CPU"

_LINKS_PER_RELAY = 3
_LINK = Conditions(delay=0.005)
_POLLING_SECONDS = 0.008  # as in a rehearsal of such links
_SETTLED_SHARE = 0.7
_STEP_SECONDS = 0.25
_WINDOW_STEPS = 8  # holds a dozen generations


def mesh(width: int, depth: int, rate: int) -> Network:
    """Each relay feeds three of the next layer. The narrowest cuts are at the two ends."""
    layers = [[f"r{layer * width + at + 1}" for at in range(width)] for layer in range(depth)]
    links = [("source", name, rate) for name in layers[0]]
    for upper, lower in pairwise(layers):
        for at, name in enumerate(upper):
            links += [(name, lower[(at + k) % width], rate) for k in range(_LINKS_PER_RELAY)]
    return from_links([*links, *((name, "sink", rate) for name in layers[-1])])


def simulated(true: Network, seconds: int, verbose: bool) -> dict[str, str]:
    network, scenario = undeclared(true, Scenario(others=_LINK))
    switch, began = Switch(), time.process_time()
    simulation = Simulation(
        replace(network, version=2),
        links=scenario.links,
        least_polling=_POLLING_SECONDS,
        attacks={_liar(true): switch},
    )
    source, disk = simulation.stream().source, simulation.disks["sink"]
    node, spent = simulation.guarded["source"], [0.0]
    for owner, method in (node, "poll"), (node.links, "receive"), (node.side, "receive"):
        setattr(owner, method, _timed(getattr(owner, method), spent))

    def step() -> float:
        before = disk.written
        simulation.advance(_STEP_SECONDS)
        return (disk.written - before) / _STEP_SECONDS

    cells = _phases(true, seconds, step, switch.toggle)
    if not (switch.counts["altered"] and source.stats.verdicts):
        raise NoResult("the attack spoilt no link" if disk.written else "nothing arrived")
    if verbose:
        steering = sum(link.steering_bytes for link in source.stats.links.values())
        print(f"    {source.stats.plans} plans; {steering:,} bytes of steering from the source;")
        print(f"    {sorted(source.stats.verdicts)}; {time.process_time() - began:.0f} CPU s")
    return cells | {"source's CPU": f"{spent[0] / 2 / seconds:.1%}"}


def on_daemons(true: Network, seconds: int, verbose: bool) -> dict[str, str]:
    """Its clock starts with the first byte at the sink."""
    attacks = {_liar(true): "benchmarks.network.switch:Switch"}
    with testbed_of(true, Run(true.model, seconds, verbose)) as (rig, _):
        rig.start_relays(attacks)
        stream = Stream(rig, endless())
        before = rig.daemons["source"].cpu_seconds()

        def step() -> float:
            began = time.monotonic()
            time.sleep(_STEP_SECONDS)
            return stream.rate(began, time.monotonic())

        liar = rig.daemons[_liar(true)].child
        cells = _phases(true, seconds, step, lambda: liar.send_signal(signal.SIGUSR1))
        spent = rig.daemons["source"].cpu_seconds() - before
        stream.end()
        check_disputed(rig, attacks)
    return cells | {"source's CPU": f"{spent / 2 / seconds:.1%}"}


def _liar(network: Network) -> str:
    return f"r{len(network.relays) // 2}"


def _phases(
    true: Network, seconds: int, step: Callable[[], float], turn_bad: Callable[[], None]
) -> dict[str, str]:
    texts: list[str] = []
    for bad in {}, {_liar(true): "pollute"}:
        if bad:
            turn_bad()
        flow = honest_flows(*undeclared(true, Scenario(attacks=bad)))["sink"] / 8
        shares = [step() / flow for _ in range(round(seconds / _STEP_SECONDS))]
        texts += f"{mean(shares[len(shares) // 2 :]):.2f}", _settling(shares)
    return dict(zip(COLUMNS, texts, strict=False))


def _settling(shares: Sequence[float]) -> str:
    """Until both the next two seconds and the rest of the phase have the settled share."""
    for start in range(len(shares) - _WINDOW_STEPS + 1):
        spans = shares[start : start + _WINDOW_STEPS], shares[start:]
        if shares[start] and min(map(mean, spans)) >= _SETTLED_SHARE:
            return f"{start * _STEP_SECONDS:.2f} s"
    return "never"


def _timed(function: Callable[..., Any], spent: list[float]) -> Callable[..., Any]:
    def timed(*arguments: Any) -> Any:
        began = time.process_time()
        result = function(*arguments)
        spent[0] += time.process_time() - began
        return result

    return timed
