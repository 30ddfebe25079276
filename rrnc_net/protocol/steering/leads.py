"""Invented groups that nodes' samples have shown, each waiting for an audit to find its origin."""

from collections import Counter
from typing import NamedTuple

from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import Group


class Lead(NamedTuple):
    edge: Edge
    group: Group
    asked_at: float | None  # None if it came unasked, so that it may be of any age


class Leads:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._leads: dict[Edge, Lead] = {}
        self._fruitless: Counter[Edge] = Counter()
        self._followed: Edge | None = None
        self._paused_until = -NEVER

    @property
    def due_at(self) -> float:
        return self._paused_until if self._leads else NEVER

    def add(self, lead: Lead) -> None:
        if lead.asked_at is not None or lead.edge not in self._leads:
            self._leads[lead.edge] = lead

    def take(self) -> Lead:
        """The highest is likeliest to be at an origin. Its audit brings fresh samples."""
        self._followed = min(
            self._leads, key=lambda edge: (self._fruitless[edge], len(self._network.above(edge[1])))
        )
        lead, self._leads = self._leads[self._followed], {}
        return lead

    def on_result(self, news: bool, pause_until: float) -> None:
        """A liar's false leads must leave time for the others', and for trials."""
        if news:
            self._fruitless.clear()
        elif self._followed:
            self._fruitless[self._followed] += 1
            self._paused_until = pause_until
