"""The real state machines, on a virtual clock and seeded links."""

from rrnc_net.lab.simulator.simulation import Simulation
from rrnc_net.lab.simulator.traffic import Traffic
from rrnc_net.lab.simulator.wires import Conditions

__all__ = ["Conditions", "Simulation", "Traffic"]
