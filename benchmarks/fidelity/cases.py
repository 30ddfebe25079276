"""Five unlike networks, slow enough that two cores run all their daemons with time to spare."""

from dataclasses import replace
from typing import NamedTuple

from rrnc_net.lab.rehearsal import Conditions, Scenario, undeclared
from rrnc_net.network.model import Model, Network
from rrnc_net.network.shapes import butterfly, from_links, layered

MBIT = 1_000_000

_VETH = Conditions(delay=0)


class Case(NamedTuple):
    label: str
    network: Network
    scenario: Scenario


_TWO_PATHS = ("s", "a", 8 * MBIT), ("a", "t", 8 * MBIT), ("s", "b", 20 * MBIT), ("b", "t", 2 * MBIT)
_CHAIN = ("s", "a", 12 * MBIT), ("a", "b", 6 * MBIT), ("b", "t", 12 * MBIT)
_SHORT = Scenario(others=_VETH, side_delay=0)

CASES = {
    "two-paths": Case(
        "a path of 8 Mbit/s beside one of 20 and then 2", from_links(_TWO_PATHS), _SHORT
    ),
    "lossy-chain": Case(
        "hops of 12, 6 and 12 Mbit/s, 5% loss on each, undeclared, shared-secret",
        *undeclared(
            from_links(_CHAIN, model=Model.SHARED_SECRET),
            replace(_SHORT, others=replace(_VETH, loss=0.05)),
        ),
    ),
    "long-link": Case(
        "one link of 10 Mbit/s, 200 ms round trip, undeclared",
        *undeclared(
            layered([], rate=10 * MBIT), Scenario(others=Conditions(delay=0.1), side_delay=0.1)
        ),
    ),
    "butterfly": Case(
        "butterfly of 3 Mbit/s links, shared-secret",
        butterfly(3 * MBIT, model=Model.SHARED_SECRET),
        _SHORT,
    ),
    "polluter": Case(
        "3 parallel relays of 4 Mbit/s, 1% loss, one pollutes",
        layered([3], rate=4 * MBIT),
        replace(_SHORT, others=replace(_VETH, loss=0.01), attacks={"r1": "pollute"}),
    ),
}
