"""What one seed stands for. Sizes are small, so that a seed takes a fraction of a second."""

from dataclasses import dataclass, field, replace
from itertools import count, pairwise
from random import Random

from rrnc_net.attacks import AGAINST_STEERING, AGAINST_THE_CODE
from rrnc_net.lab.simulator import Conditions
from rrnc_net.limits import MIN_MTU_BYTES
from rrnc_net.network.cuts import SinkCuts
from rrnc_net.network.model import Address, Model, Network
from rrnc_net.network.shapes import from_links
from rrnc_net.protocol.generations import generation_bytes
from rrnc_net.protocol.secure.node import count_links
from rrnc_net.protocol.secure.peer import keepalive_seconds

_RATES = (500_000, 1_000_000, 2_000_000)
_JUMBO_SHARE, _JUMBO_GENERATIONS = 0.05, 60  # of the seeds; enough to outlast the first plan


@dataclass(frozen=True)
class Restart:
    node: str
    at: float
    downtime: float


@dataclass(frozen=True)
class Scenario:
    seed: int
    network: Network
    conditions: Conditions
    real_rates: dict[tuple[str, str], int]  # of links that declare none
    attacks: dict[str, str]
    restarts: list[Restart]
    size: int
    timeout: float
    heals_at: float | None  # None: only once the first run has ended by itself
    delays: dict[tuple[str, str], float] = field(default_factory=dict)  # of the slow links
    moves: dict[str, float] = field(default_factory=dict)  # when a NAT gives a node another port
    stalls: dict[str, float] = field(
        default_factory=dict
    )  # how long a starved node waits each time
    slices: int = 1  # that every link claims to bear, as if it had been fast and clean until now

    def allowed_sinks(self) -> set[str]:
        """The sinks that must get the file while the attacks go on."""
        network, bad = self.network, set(self.attacks)
        if not bad:
            return set(network.sinks)
        outlooks = {sink: SinkCuts(network, sink).outlook(bad) for sink in network.sinks}
        steered = network.version > 1
        return {sink for sink, one in outlooks.items() if (one.bound if steered else one.rate)}

    def __str__(self) -> str:
        network = self.network
        links = (
            f"{link.sender}>{link.receiver}:"
            f"{(link.rate or self.real_rates[link.sender, link.receiver]) / 1e6:g}"
            for link in network.links
        )
        return "\n  ".join(
            [
                f"seed {self.seed}: {self.size} bytes, version {network.version}, {network.model}, "
                f"generation_size {network.generation_size}, timeout {self.timeout:g} s",
                f"{'undeclared' if self.real_rates else 'declared'} Mbit/s: {' '.join(links)}",
                f"{self.conditions}, but for the delays {self.delays}",
                f"attacks: {self.attacks}, until {self.heals_at or 'the run ends'}",
                f"restarts: {self.restarts}, moves: {self.moves}, stalls: {self.stalls}",
                f"slices: {self.slices}",
                f"behind NAT: {[name for name, at in network.nodes.items() if not at.address]}",
            ]
        )


def draw(seed: int, version: int = 1) -> Scenario:
    """In version 2, a seed has the same faults, and those that only this version can meet."""
    scenario = _draw_faults(seed)
    if version == 1:
        return scenario
    network, random = replace(scenario.network, version=version), Random(f"NAT {seed}")
    hidden: list[str] = []
    for name in random.sample(list(network.nodes), random.choice([0, 1, 2, 3])):
        if not {*network.neighbours(name), *network.side_peers(name)}.intersection(hidden):
            hidden.append(name)
    sides: dict[str, Address | None] = dict.fromkeys(hidden)
    if any(network.nodes[name].side for name in hidden):
        sides[network.source] = network.nodes[network.source].address
    moves = {name: round(random.uniform(0, 0.7), 3) for name in hidden if random.random() < 0.5}
    network = network.with_addresses(dict.fromkeys(hidden), sides)
    # A keepalive from behind NAT, and a handshake on each link, come before the first progress.
    links = max((count_links(network, name) for name in hidden), default=0)
    timeout = max(scenario.timeout, 5.0 + keepalive_seconds(links))
    attacks = {
        name: random.choice([kind, random.choice(list(AGAINST_STEERING))])
        for name, kind in scenario.attacks.items()
    }
    starved = random.sample(list(network.nodes), random.choice([0, 0, 1, 2]))
    stalls = {name: random.choice([0.05, 0.2, 0.7]) for name in starved}
    scenario = replace(scenario, network=network, attacks=attacks, moves=moves, timeout=timeout)
    scenario = replace(scenario, stalls=stalls)
    if random.random() < _JUMBO_SHARE:
        size = random.randrange(_JUMBO_GENERATIONS * generation_bytes(network))
        scenario = replace(scenario, slices=random.choice([2, 4, 16]), size=size)
    return replace(scenario, timeout=30.0) if scenario.allowed_sinks() else scenario


def _draw_faults(seed: int) -> Scenario:
    random = Random(seed)
    ends = _draw_links(random)
    rates = _RATES if random.random() < 0.5 else (random.choice(_RATES),)
    real_rates = {link: random.choice(rates) for link in ends}
    declared = random.random() < 0.7
    network = from_links(
        [(*link, rate if declared else None) for link, rate in real_rates.items()],
        model=random.choice(list(Model)),
        mtu=MIN_MTU_BYTES,
        generation_size=random.choice([4, 8, 8, 16]),
    )
    conditions = Conditions(
        delay=random.choice([0.0002, 0.0002, 0.005, 0.03]),
        loss=random.choice([0, 0, 0.02, 0.1, 0.2]),
        duplication=random.choice([0, 0, 0.1]),
        reordering=random.choice([0, 0, 0.1]),
    )
    bad = random.sample(network.relays, min(len(network.relays), random.choice([0, 1, 1, 1, 2, 3])))
    attacks = {name: random.choice(list(AGAINST_THE_CODE)) for name in bad}
    if "collude" in attacks.values():
        attacks = dict.fromkeys(attacks, "collude")
    restarts = [
        Restart(name, round(random.uniform(0, 0.5) ** 2, 3), random.choice([0.0, 0.1, 1.0]))
        for name in random.sample(list(network.nodes), random.choice([0, 0, 1, 1, 2]))
    ]
    full = generation_bytes(network)
    size = random.choice([0, 1, full, *(random.randrange(n * full) for n in (1, 2, 2, 3, 6))])
    settings = network, conditions, {} if declared else real_rates, attacks, restarts, size
    scenario = Scenario(seed, *settings, 30.0, None)
    if scenario.allowed_sinks() == set(network.sinks):
        # Junk that comes well ahead of the honest packets is the hardest to keep within quotas.
        honest = [link for link in ends if not attacks.keys() & link]
        share, delay = random.choice([0, 0, 0.3]), random.choice([0.1, 0.25])
        return replace(scenario, delays={link: delay for link in honest if random.random() < share})
    if scenario.allowed_sinks() or random.random() < 0.5:
        return Scenario(seed, *settings, 30.0, round(random.uniform(0.1, 1.0), 2))
    return Scenario(seed, *settings, 2.0, None)


def _draw_links(random: Random) -> list[tuple[str, str]]:
    """Layers in which every node has a link in and out, and a few links that skip a layer."""
    numbers = count(1)
    widths = [random.choice([1, 2, 2, 3, 3]) for _ in range(random.choice([1, 1, 1, 2, 2, 3, 4]))]
    relays = [[f"r{next(numbers)}" for _ in range(width)] for width in widths]
    layers = [["source"], *relays, random.choice([["sink"]] * 4 + [["sink1", "sink2"]])]
    density = random.choice([0.0, 0.5, 1.0])
    links = set()
    for upper, lower in pairwise(layers):
        for index in range(max(len(upper), len(lower))):
            links.add((upper[index % len(upper)], lower[index % len(lower)]))
        links |= {(one, other) for one in upper for other in lower if random.random() < density}
    for upper, lower in zip(layers, layers[2:], strict=False):
        if random.random() < 0.2:
            links.add((random.choice(upper), random.choice(lower)))
    return sorted(links)
