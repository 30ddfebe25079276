"""Runs a network in the simulator under a scenario, and measures it against the honest flow.

network = from_links([("s", "a", 8_000_000), ("a", "t", 2_000_000)])
outcome = rehearse(network, Scenario({("a", "t"): Conditions(loss=0.05, delay=0.02)}))
print(outcome.share, outcome.links["a", "t"].queueing_delay(95))
"""

from rrnc_net.lab.rehearsal.outcome import Outcome
from rrnc_net.lab.rehearsal.run import rehearse
from rrnc_net.lab.rehearsal.scenario import DEAD, Scenario, honest_flows, undeclared
from rrnc_net.lab.simulator import Conditions

__all__ = ["DEAD", "Conditions", "Outcome", "Scenario", "honest_flows", "rehearse", "undeclared"]
