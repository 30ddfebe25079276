"""Seeded random networks, attacks and faults, played in the simulator."""

from rrnc_net.lab.campaign.scenario import Scenario, draw
from rrnc_net.lab.campaign.trial import BrokenPromiseError, play

__all__ = ["BrokenPromiseError", "Scenario", "draw", "play"]
