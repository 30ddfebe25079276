"""Sends an endless stream through the simulator, and reads the counters each second."""

from collections.abc import Callable
from copy import deepcopy

from rrnc_net import attacks, limits
from rrnc_net.daemon.udp import polling
from rrnc_net.lab.rehearsal.outcome import Outcome, Turn
from rrnc_net.lab.rehearsal.scenario import DEAD, Scenario
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Network, Role
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.source import Source

_POLLED_BYTES = 7500  # half of the slack in a link's window
_LOOKS_PER_SECOND = 10  # at the source's plan


def rehearse(
    network: Network,
    scenario: Scenario | None = None,
    *,
    seconds: int = 15,
    warm_up: int | None = None,
    least_polling: float | None = None,
    seed: int = 0,
    steer: bool = True,
    on_second: Callable[[Simulation], None] = lambda _: None,
) -> Outcome:
    """Rates leave out the first `warm_up` seconds, by default a third of all.

    `on_second` is called after each virtual second. A wrong byte raises `WrongBytesError`.
    `Simulation` explains `least_polling`; by default it suits the links' rates.
    """
    scenario = scenario or Scenario()
    steady = range(seconds // 3 if warm_up is None else warm_up, seconds)
    if not steady or steady.start < 0:
        raise ValueError(f"a warm-up of {steady.start} s does not fit into {seconds} s")
    if least_polling is None:
        least_polling = _polling_seconds(network, scenario)
    simulation = _simulation(network, scenario, least_polling, seed)
    simulation.steer = steer
    run = simulation.stream(seekable=False)
    turns: list[Turn] = []
    stats = {name: machine.stats for name, machine in simulation.machines.items()}
    carried: dict[Edge, list[float]] = {(link.sender, link.receiver): [] for link in network.links}
    both_ways = [*carried, *((receiver, sender) for sender, receiver in carried)]
    totals = dict.fromkeys(carried, 0.0)
    for second in range(seconds):
        if second == steady.start:
            earlier_stats = deepcopy(stats)
            earlier = {ends: simulation.traffic(*ends) for ends in both_ways}
        for look in range(1, _LOOKS_PER_SECOND + 1):
            _note_plan(turns, simulation.now, run.source)
            simulation.advance(second + look / _LOOKS_PER_SECOND - simulation.now)
        for ends, series in carried.items():
            total = simulation.traffic(*ends).carried_bytes
            series.append(total - totals[ends])
            totals[ends] = total
        on_second(simulation)
    return Outcome(
        network,
        scenario,
        seed,
        steady,
        {sink: disk.bytes_by_second(seconds) for sink, disk in simulation.disks.items()},
        carried,
        {ends: simulation.traffic(*ends) - earlier[ends] for ends in both_ways},
        stats,
        earlier_stats,
        {sink: _without_advice(failure) for sink, failure in run.verdicts.items() if failure},
        turns,
    )


def _note_plan(turns: list[Turn], now: float, source: Source) -> None:
    if source.steerer:
        flows = source.steerer.plan.flows
        links = sorted({link for flow in flows for link in flow})
        shares = {e: max(flow.get(e, 0) for flow in flows) / limits.QUOTA_SLOTS for e in links}
        turn = Turn(round(now, 3), shares, dict(source.stats.disputes))
        if not turns or turn[1:] != turns[-1][1:]:
            turns.append(turn)


def _without_advice(failure: str) -> str:
    """A timeout's advice is about keys, ports and addresses, which the simulator makes up."""
    return failure.partition(":")[0] if failure.startswith("no progress") else failure


def _polling_seconds(network: Network, scenario: Scenario) -> float:
    """Reading slow links packet by packet would double the CPU time, and change little."""
    fastest = max(
        scenario.conditions((link.sender, link.receiver)).capacity(link.rate).mean
        for link in network.links
    )
    return min(_POLLED_BYTES / max(fastest, 1), polling.USUAL_INTERVAL_SECONDS)


def _simulation(
    network: Network, scenario: Scenario, least_polling: float, seed: int
) -> Simulation:
    for name in scenario.attacks:
        network.node(name, Role.RELAY)
    known = {(link.sender, link.receiver) for link in network.links}
    if unknown := scenario.links.keys() - known:
        raise ValueError(f"the network has no link {' -> '.join(min(unknown))}")
    malice = {name: attacks.find(kind) for name, kind in scenario.attacks.items() if kind != DEAD}
    simulation = Simulation(
        network,
        scenario.others,
        links=scenario.links,
        side=Conditions(delay=scenario.side_delay),
        least_polling=least_polling,
        seed=seed,
        attacks=malice,
    )
    for name in scenario.attacks.keys() - malice.keys():
        simulation.kill(name)
    return simulation
