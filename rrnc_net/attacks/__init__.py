"""Malicious relays, for tests and demos: the built-in kinds, and a hook for one's own."""

import importlib
import os
import sys
from collections.abc import Mapping

from rrnc_net.attacks import evading, flooding, forging, perjury, stalling, tampering
from rrnc_net.attacks.hook import Attack
from rrnc_net.attacks.packets import Packets
from rrnc_net.errors import ConfigError
from rrnc_net.network.wording import quoted, suggestion

__all__ = ["KINDS", "Attack", "Packets", "find"]

AGAINST_THE_CODE: Mapping[str, type[Attack]] = {
    "pollute": tampering.Pollute,
    "flip-bit": tampering.FlipBit,
    "coefficients": tampering.Coefficients,
    "counterfeit": tampering.Counterfeit,
    "collude": tampering.Collude,
    "fool-hash": tampering.FoolHash,
    "on-off": tampering.OnOff,
    "drop": tampering.Drop,
    "drop-some": tampering.DropSome,
    "delay": tampering.Delay,
    "flood": flooding.Flood,
    "invent": forging.Invent,
    "replay": forging.Replay,
    "forge-acks": forging.ForgeAcks,
    "lie": forging.Lie,
    "malformed": forging.Malformed,
    "trickle": stalling.Trickle,
    "flap": stalling.Flap,
    "crowd": stalling.Crowd,
}
AGAINST_STEERING: Mapping[str, type[Attack]] = {
    "false-witness": perjury.FalseWitness,
    "silent-witness": perjury.SilentWitness,
    "one-link": evading.OneLink,
    "two-faced": evading.TwoFaced,
    "rare": evading.Rare,
    "same-subspace": evading.SameSubspace,
    "withhold-plans": perjury.WithholdPlans,
    "overstate": perjury.Overstate,
    "flood-requests": perjury.FloodRequests,
}
KINDS: Mapping[str, type[Attack]] = {**AGAINST_THE_CODE, **AGAINST_STEERING}


def find(kind: str | Attack | type[Attack]) -> Attack:
    """The attack of a built-in kind, of `MODULE:NAME`, or of a subclass; an instance as it is."""
    found: object = kind
    if isinstance(kind, str):
        found = _load(kind) if ":" in kind else _built_in(kind)
    if isinstance(found, type) and issubclass(found, Attack):
        try:
            return found()
        except TypeError as error:
            raise ConfigError(f"cannot make {found.__name__} without arguments: {error}") from None
    if isinstance(found, Attack):
        return found
    raise ConfigError(f"{quoted(str(kind))} is neither a subclass of Attack nor an instance of one")


def _built_in(kind: str) -> type[Attack]:
    name = kind.strip().lower().replace("_", "-")
    if name not in KINDS:
        raise ConfigError(
            f"no attack is named {quoted(kind)} (kinds: {', '.join(KINDS)}; "
            f"or MODULE:NAME for your own){suggestion(name, KINDS)}"
        )
    return KINDS[name]


def _load(kind: str) -> object:
    module, _, name = kind.strip().rpartition(":")
    # An installed command, unlike `python -m`, does not look in the working directory.
    sys.path.append(folder := os.getcwd())
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:  # a user's module can raise anything
        cause = f"{type(error).__name__}: {error}"
        raise ConfigError(f"cannot load the attack {quoted(kind)}: {cause}") from None
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
