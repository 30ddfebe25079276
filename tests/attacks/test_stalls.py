"""Ways in which a relay could stop a transfer that the bound allows, if the nodes were naive."""

import pytest

from rrnc_net.lab.attacks.flooding import Flooder
from rrnc_net.lab.attacks.rogue import Takeover
from rrnc_net.lab.simulator import Conditions
from rrnc_net.protocol.wire import Group, Kind
from tests.attacks.rig import DATA, assert_delivers, attacked, both_models, small


class Rusher(Flooder):
    """It keeps its receivers busy between stages, so that their honest upstreams seem dead."""

    _chatters_at = 0.0

    def _add(self, now, batches):
        if now >= self._chatters_at:
            self._chatters_at = now + 0.2
            for name in self.links.downstreams:
                for kind in Kind.LONG, Kind.SHORT_DOWN:
                    group = Group(kind, 0, 32, 0, b"\1" + self._random.bytes(13), 100)
                    self._send_junk(name, group, 1, batches)
        return min(super()._add(now, batches), self._chatters_at)


class Rush(Takeover):
    machine = Rusher


@both_models
def test_junk_that_comes_first_does_not_use_up_an_honest_relays_quotas(model):
    network = small([2, 2, 2], model, generation_size=16)
    simulation = attacked(network, {"r1": Rush}, conditions=Conditions(delay=0.15), timeout=10)
    simulation.set_link("source", "r1", delay=0.05)
    simulation.advance(1)
    assert_delivers(simulation, DATA[:3000])
    assert simulation.machines["sink"].stats.max_error_rank


@pytest.mark.parametrize(
    ("widths", "generation_size"),
    [([3, 1], 4), ([3, 1], 16), ([4, 3], 8), ([4, 3], 16), ([5, 1], 4), ([5, 1], 8)],
)
def test_up_to_four_parts_of_junk_in_five_are_distilled(widths, generation_size):
    bad = {f"r{number}": "pollute" for number in range(1, widths[0])}
    simulation = attacked(small(widths, generation_size=generation_size), bad)
    assert_delivers(simulation, DATA[: 1000 * generation_size])
    assert simulation.machines["sink"].stats.max_error_rank >= 2 * generation_size - 2
