"""How long a plan for 100 nodes holds up the source's event loop."""

import gc
import time
from dataclasses import replace
from random import Random

from benchmarks.harness.processes import NoResult
from benchmarks.harness.report import Cell
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import layered

_WIDTHS = [7] * 14


def measure(model: Model) -> Cell:
    """Each of the source's polls is timed, until its first plan has gone out."""
    network = layered(_WIDTHS, model=model, rate=1_000_000)
    random = Random(0)
    links = tuple(replace(one, rate=random.randrange(10**5, 2 * 10**6)) for one in network.links)
    simulation = Simulation(replace(network, links=links, version=2))
    simulation.advance(1)
    source = simulation.stream().source
    assert source.steerer
    poll, spans = source.steerer.poll, []

    def timed(now: float, routes: list[int]) -> float:
        began = time.process_time()
        deadline = poll(now, routes)
        spans.append(time.process_time() - began)
        return deadline

    source.steerer.poll = timed
    gc.freeze()  # a daemon's heap does not hold 99 other nodes
    simulation.advance(10, until=lambda: source.stats.plans > 0)
    gc.unfreeze()
    if not source.stats.plans:
        raise NoResult("no plan was made")
    return Cell(f"{1000 * sum(spans):.0f} ms, in steps of at most {1000 * max(spans):.0f} ms")
