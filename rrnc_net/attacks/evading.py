"""The kinds that spoil packets in ways that are meant to escape steering's audits."""

from weakref import WeakValueDictionary

import numpy as np

from rrnc_net import limits
from rrnc_net.attacks.hook import Takeover
from rrnc_net.attacks.packets import Packets
from rrnc_net.attacks.rogue import Rogue, Tamperer, junk
from rrnc_net.attacks.tampering import Pollute
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.relay import RelayNode
from rrnc_net.protocol.wire import Group, Kind

_UNUSED_SECONDS = 0.5  # without data on a link, which shows that the plan has left it
_RARE_STAGES = 50
_REMEMBERED_STAGES = 64


class OneLink(Pollute):
    """Spoils one link until it is out of use, and then the next."""

    _victim, _used_at = "", 0.0

    def tamper(self, packets: Packets) -> None:
        if packets.kind == "data" and not packets.trial:
            if not self._victim or packets.time > self._used_at + _UNUSED_SECONDS:
                self._victim = packets.receiver
            if packets.receiver == self._victim:
                self._used_at = packets.time
                super().tamper(packets)


class TwoFaced(Pollute):
    def tamper(self, packets: Packets) -> None:
        if not packets.trial:
            super().tamper(packets)


class RarePolluter(Rogue):
    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        self._numbers: dict[Group, int] = {}
        self._stages = 0

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        group = honest.group
        if group.kind == Kind.LONG:
            if group not in self._numbers:
                self._numbers[group], self._stages = self._stages, self._stages + 1
                limits.evict_oldest(self._numbers, _REMEMBERED_STAGES)
            if self._numbers[group] % _RARE_STAGES == 0:
                honest.rows[:] = junk(self._random, *honest.rows.shape)
                self.attack.counts["altered"] += len(run)
        return [run]


class _Plot:
    """For each recent stage: the rows that all send, and how many of them each link has had."""

    def __init__(self) -> None:
        self.stages: dict[Group, tuple[Matrix, dict[tuple[str, str], int]]] = {}


_plots: WeakValueDictionary[int, _Plot] = WeakValueDictionary()


class Duplicator(Rogue):
    """Sends the same true packets on each link, as do the network's others in this process."""

    def __init__(self, relay: RelayNode, attack: Tamperer) -> None:
        super().__init__(relay, attack)
        self._plot = _plots.setdefault(id(self.links.network), _Plot())

    def _tamper(self, now: float, receiver: str, run: Matrix, honest: wire.Packets) -> list[Matrix]:
        if honest.group.kind == Kind.LONG:
            stages, link = self._plot.stages, (self.links.name, receiver)
            rows, sent = stages.get(honest.group, (honest.rows[:0], {}))
            same = rows[sent.get(link, 0) :][: len(run)]
            honest.rows[: len(same)] = same
            self.attack.counts["altered"] += len(same)
            sent[link] = sent.get(link, 0) + len(run)
            if rows.size < limits.ATTACK_BYTES // _REMEMBERED_STAGES:
                stages[honest.group] = np.concatenate([rows, honest.rows[len(same) :]]), sent
            limits.evict_oldest(stages, _REMEMBERED_STAGES)
        return [run]


class Rare(Takeover):
    machine = RarePolluter


class SameSubspace(Takeover):
    machine = Duplicator
