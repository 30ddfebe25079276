"""An older name of `rrnc_net.attacks`, and of its modules."""

import sys

from rrnc_net.attacks import KINDS, Attack, Packets, find, flooding, forging, hook, tampering

__all__ = ["KINDS", "Attack", "Packets", "find"]

for _module in flooding, forging, hook, tampering:
    sys.modules[_module.__name__.replace("rrnc_net.attacks", __name__)] = _module
