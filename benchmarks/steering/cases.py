"""The generated networks in version 2, with no rate declared, and who is malicious in each."""

import time
from dataclasses import replace
from random import Random

from benchmarks.generated.networks import generate
from benchmarks.generated.seeds import Result
from benchmarks.harness.processes import NoResult
from rrnc_net import attacks
from rrnc_net.lab.rehearsal import Scenario, honest_flows, rehearse
from rrnc_net.lab.rehearsal.scenario import DEAD
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.model import Model, Network
from rrnc_net.protocol.stats import Stats
from rrnc_net.protocol.steering.disputes import PROOF_OF_MALICE

_KINDS = [*attacks.KINDS, DEAD]
_FILE_BYTES = 120_000
_POLLING_SECONDS = 0.008  # as in a rehearsal of such links
_LONGEST_SECONDS = 300


def draw(seed: int, model: Model, most_liars: int) -> tuple[Network, Scenario]:
    """Relays turn bad one by one, each unless that would cut a sink off."""
    _, network, scenario = generate(seed, declared=False, model=model)
    random = Random(f"liars {seed}")
    for name in random.sample(network.relays, len(network.relays)):
        worse = replace(scenario, attacks={**scenario.attacks, name: random.choice(_KINDS)})
        if len(worse.attacks) <= most_liars and all(honest_flows(network, worse).values()):
            scenario = worse
    return replace(network, version=2), scenario


def has_liars(seed: int) -> bool:
    """In a chain, or a tree, every relay is needed."""
    return bool(draw(seed, Model.SECRET_CHANNEL, 1)[1].attacks)


def share(malicious: bool, model: Model, seconds: int, seed: int) -> Result:
    """`cost` is steering's part of all that is sent in the steady seconds."""
    began = time.process_time()
    network, scenario = draw(seed, model, 1 + seed % 3 if malicious else 0)
    outcome = rehearse(network, scenario, seconds=seconds, seed=seed)
    ends = [(name, other) for name, stats in outcome.stats.items() for other in stats.links]
    steering, sent = (
        sum(outcome.counted(name, counter, other) for name, other in ends)
        for counter in ("steering_bytes", "sent_bytes")
    )
    cost = steering / max(sent, 1)
    facts = f"share {outcome.share:.2f} of {outcome.honest_flow / 1e6:.1f} Mbit/s, cost {cost:.1%}"
    line = _line(seed, facts, network, scenario, outcome.stats[network.source], began)
    return Result(outcome.share, seed, line, cost)


def one_path(model: Model, seed: int) -> Result:
    """Its `share` is 1 if a file is delivered, and its `cost` the seconds that this takes."""
    began = time.process_time()
    network, scenario = draw(seed, model, most_liars=1000)
    simulation = Simulation(
        network,
        links=scenario.links,
        side=Conditions(delay=scenario.side_delay),
        least_polling=_POLLING_SECONDS,
        seed=seed,
        attacks={name: attacks.find(k) for name, k in scenario.attacks.items() if k != DEAD},
    )
    for name in scenario.attacks.keys() - simulation.attacks.keys():
        simulation.kill(name)
    data = Random(seed).randbytes(_FILE_BYTES)
    run = simulation.transfer(data, within=_LONGEST_SECONDS)
    exact = all(list(disk.files.values()) == [data] for disk in simulation.disks.values())
    facts = f"{'delivered' if run.delivered and exact else run.verdicts} in {simulation.now:.1f} s"
    line = _line(seed, facts, network, scenario, run.source.stats, began)
    return Result(float(run.delivered and exact), seed, line, simulation.now)


def _line(
    seed: int, facts: str, network: Network, scenario: Scenario, stats: Stats, began: float
) -> str:
    honest = [one for one in stats.verdicts if scenario.attacks.keys().isdisjoint(one[:2])]
    if wrong := [one for one in honest if one[2] in PROOF_OF_MALICE]:
        raise NoResult(f"seed {seed}: an honest link was disputed: {wrong[0]}")
    liars = " ".join(f"{name}:{kind}" for name, kind in scenario.attacks.items())
    return (
        f"{seed:4} {facts} | {len(network.nodes)} nodes, {len(network.sinks)} sinks"
        f" | {stats.plans} plans, {len(stats.verdicts)} disputes, {len(honest)} of honest links"
        f" | {time.process_time() - began:.1f} CPU s | {liars}"
    )
