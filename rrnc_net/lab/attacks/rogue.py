"""An older name of `rrnc_net.attacks.rogue`."""

from rrnc_net.attacks.hook import Takeover
from rrnc_net.attacks.rogue import Rogue, batched, junk, withheld

__all__ = ["Rogue", "Takeover", "batched", "junk", "withheld"]
