"""The phases of the source's session with one sink.

A sink that is late, lags, restarts or asks for a retry is PARKED until the next transfer. A stream
cannot be sent twice, so there it is FAILED instead, as is a sink that aborts or times out.
A sink that cannot read the stream's version is DEFERRED to another run.
"""

from enum import Enum, auto


class Phase(Enum):
    PARKED = auto()
    GREETING = auto()
    OFFERING = auto()
    READY = auto()
    RECEIVING = auto()
    DELIVERED = auto()
    FAILED = auto()
    DEFERRED = auto()


class Trigger(Enum):
    GREET = auto()  # a transfer begins
    CHALLENGE = auto()
    ACCEPT = auto()
    START = auto()  # the first generation goes
    PARK = auto()
    DONE = auto()
    FAIL = auto()
    DEFER = auto()


_ALWAYS = {Trigger.PARK: Phase.PARKED, Trigger.DONE: Phase.DELIVERED, Trigger.FAIL: Phase.FAILED}
_BETWEEN_TRANSFERS = _ALWAYS | {Trigger.GREET: Phase.GREETING, Trigger.DEFER: Phase.DEFERRED}

# A trigger that a phase does not list is ignored.
TRANSITIONS: dict[Phase, dict[Trigger, Phase]] = {
    Phase.PARKED: _BETWEEN_TRANSFERS,
    Phase.GREETING: _BETWEEN_TRANSFERS | {Trigger.CHALLENGE: Phase.OFFERING},
    Phase.OFFERING: _BETWEEN_TRANSFERS
    | {Trigger.CHALLENGE: Phase.OFFERING, Trigger.ACCEPT: Phase.READY},
    Phase.READY: _BETWEEN_TRANSFERS | {Trigger.START: Phase.RECEIVING},
    Phase.RECEIVING: _ALWAYS,
    Phase.DELIVERED: {},
    Phase.FAILED: {},
    Phase.DEFERRED: {},
}
