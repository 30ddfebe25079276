"""Plays one scenario, and holds the protocol to its promises.

- No sink ever stores a wrong byte, and none is reported as delivered without the file.
- A sink gets the file while the attacks go on, if an honest path leads to it. In version 1,
  `rrnc plan --bad` must also leave it a rate "with quotas".
- No link between two honest nodes is disputed for junk, or stays disputed for anything else.
- Every run ends. Once the network has healed, every sink gets the file.
"""

from collections import Counter
from functools import partial
from random import Random

from rrnc_net import attacks
from rrnc_net.field import Matrix
from rrnc_net.lab.campaign.scenario import Scenario, draw
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.diagnosis import FAILED_DECRYPTION
from rrnc_net.protocol.link.jumbo import SliceLimit
from rrnc_net.protocol.stats import Stats
from rrnc_net.protocol.steering.disputes import PROOF_OF_MALICE
from rrnc_net.protocol.wire.slices import FIRST_BYTE

VERSIONS = 1, 2

_LONGEST_RUN = 300.0
_STARVING_SECONDS, _RUNNING_SECONDS = 8.0, 0.1  # in all; and between two stalls
_MENDING_SECONDS = 60.0


class BrokenPromiseError(Exception):
    pass


def play(scenario: Scenario) -> Counter[str]:
    """What happened, by name. Raises BrokenPromiseError, or whatever a node crashed with."""
    return _Trial(scenario).play()


def judge(seed: int) -> Counter[str] | str:
    """What happened in both versions, or in one line what went wrong."""
    tally = Counter[str]()
    for version in VERSIONS:
        try:
            tally += play(draw(seed, version))
        except Exception as error:
            return f"version {version}: {type(error).__name__}: {error}"
    return tally


class _Claim(SliceLimit):
    def __init__(self, slices: int) -> None:
        super().__init__(frame_bytes=1)
        self._claimed = slices

    def slices(self, rate: float) -> int:
        return self._claimed


class _Trial:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._network = scenario, scenario.network
        self._data = Random(scenario.seed).randbytes(scenario.size)
        self._attacks = {name: attacks.find(kind) for name, kind in scenario.attacks.items()}
        self._tally: Counter[str] = Counter()
        self._healed = False
        self._sources: list[Stats] = []  # of each start
        self.simulation = simulation = Simulation(
            self._network,
            scenario.conditions,
            seed=scenario.seed,
            timeout=scenario.timeout,
            attacks=self._attacks,
        )
        if scenario.slices > 1:
            simulation.taps.append(self._count_slices)
        for ends, rate in scenario.real_rates.items():
            simulation.set_link(*ends, rate=rate)
        for ends, delay in scenario.delays.items():
            simulation.set_link(*ends, delay=delay)
        for restart in scenario.restarts:
            simulation.at(restart.at, partial(self._kill, restart.node))
            simulation.at(restart.at + restart.downtime, partial(self._revive, restart.node))
        for name, time in scenario.moves.items():
            simulation.at(time, partial(self._move, name))
        for name in scenario.stalls:
            simulation.at(_RUNNING_SECONDS, partial(self._starve, name))

    def play(self) -> Counter[str]:
        self._deliver()
        self._await_honest_links()
        return self._tally

    def _deliver(self) -> None:
        scenario, simulation, sinks = self._scenario, self.simulation, set(self._network.sinks)
        allowed = scenario.allowed_sinks()
        self._send()
        if scenario.heals_at is not None:
            simulation.advance(_LONGEST_RUN, until=lambda: allowed <= self._verdicts().keys())
            self._demand(allowed, "although `rrnc plan` leaves it a rate")
            simulation.advance(max(0.0, scenario.heals_at - simulation.now), until=self._finished)
        else:
            self._finish_run()
            self._demand(allowed, "although `rrnc plan` leaves it a rate")
        if any(attack.counts.total() for attack in self._attacks.values()):
            self._tally["attacked"] += 1
        if any(stats.verdicts for stats in self._sources):
            self._tally["disputed"] += 1

        if self._finished() and not any(self._verdicts().values()):
            self._tally["delivered before healing"] += 1
            return
        self._heal()
        # The sinks that were cut off may have used up their timeout while the others were served.
        if self._finished() or simulation.now > scenario.timeout / 2:
            self._tally["failed, then delivered by a second run"] += 1
            self._finish_run()
            self._send()
        else:
            self._tally["delivered after healing"] += 1
        self._finish_run()
        self._demand(sinks, "after the network healed")

    def _await_honest_links(self) -> None:
        """The same source goes on sending, until it uses them all again."""
        assert self.simulation.run is not None
        source = self.simulation.run.source

        def disputed() -> list[Edge]:
            return [edge for edge in source.stats.disputes if self._attacks.keys().isdisjoint(edge)]

        if disputed():
            self._tally["honest links set aside for a time"] += 1
            self._heal()
            self.simulation.stream(source=source)
            self.simulation.advance(_MENDING_SECONDS, until=lambda: not disputed())
            if disputed():
                raise BrokenPromiseError(
                    f"the honest link {' -> '.join(disputed()[0])} stays disputed"
                )

    def _count_slices(self, _: str, __: str, batch: Matrix, side: bool) -> bool:
        self._tally["with jumbo packets"] |= int(batch[0, 0] == FIRST_BYTE)
        return True

    def _starve(self, node: str) -> None:
        simulation, seconds = self.simulation, self._scenario.stalls[node]
        if not self._healed and simulation.now < _STARVING_SECONDS:
            self._tally["stalls"] += 1
            simulation.stall(node, seconds)
            simulation.at(simulation.now + seconds + _RUNNING_SECONDS, partial(self._starve, node))

    def _kill(self, node: str) -> None:
        if not self._healed:
            self._tally["restarts"] += 1
            self.simulation.kill(node)

    def _move(self, node: str) -> None:
        self._tally["moves"] += 1
        self.simulation.hosts.move(node)

    def _revive(self, node: str) -> None:
        if node in self.simulation.machines:
            return
        if node != self._network.source:
            self.simulation.start(node)
        elif not self._finished():
            self._send()

    def _send(self) -> None:
        self._sources.append(self.simulation.send(self._data).source.stats)
        if (slices := self._scenario.slices) > 1:
            for links in self.simulation.links.values():
                for sender in links.senders.values():
                    sender.slice_limit = _Claim(slices)

    def _heal(self) -> None:
        simulation, self._healed = self.simulation, True
        simulation.attacks.clear()
        for name in self._attacks:
            simulation.start(name)
        for name in self._network.nodes:
            self._revive(name)
        for link in self._network.links:
            simulation.set_link(link.sender, link.receiver, loss=0.0)
        for sink in self._network.sinks:
            simulation.set_link(self._network.source, sink, side=True, loss=0.0)

    def _verdicts(self) -> dict[str, str | None]:
        assert self.simulation.run is not None
        return self.simulation.run.verdicts

    def _finished(self) -> bool:
        return self.simulation.run is not None and self.simulation.run.finished_at is not None

    def _finish_run(self) -> None:
        self.simulation.advance(_LONGEST_RUN, until=self._finished)
        if not self._finished():
            raise BrokenPromiseError(f"the source still runs after {_LONGEST_RUN:g} s")

    def _demand(self, sinks: set[str], why: str) -> None:
        for *ends, evidence in (one for stats in self._sources for one in stats.verdicts):
            if evidence in PROOF_OF_MALICE and self._attacks.keys().isdisjoint(ends):
                link = " -> ".join(ends)
                raise BrokenPromiseError(f"the honest link {link} was disputed: {evidence}")
        for sink, disk in self.simulation.disks.items():
            wrong_part = any(not self._data.startswith(part) for part in disk.partial.values())
            if wrong_part or any(file != self._data for file in disk.files.values()):
                raise BrokenPromiseError(f"{sink} stored a wrong byte")
            if any(failure == FAILED_DECRYPTION for _, failure in disk.endings):
                raise BrokenPromiseError(f"the hash let a wrong generation into {sink}")
            failure = self._verdicts().get(sink, "no verdict")
            if failure is None and not disk.files:
                raise BrokenPromiseError(f"{sink} is reported as delivered, but has no file")
            if failure is not None and sink in sinks:
                raise BrokenPromiseError(f"{sink} did not get the file {why}: {failure}")
