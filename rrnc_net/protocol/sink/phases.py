"""The phases of a transfer at the sink. An Offer begins one, in OPENING."""

from enum import Enum, auto


class Phase(Enum):
    OPENING = auto()  # the store looks for an earlier attempt
    RECEIVING = auto()
    STORING = auto()  # all is decoded, and the store syncs it
    CONFIRMED = auto()  # Done is repeated until the source has heard it
    ENDED = auto()


class Trigger(Enum):
    ACCEPT = auto()
    LAST_DATA = auto()
    CONFIRM = auto()
    ABORT = auto()  # by either end, a timeout or a new Offer
    CLOSE = auto()  # the source has heard the Done, or has gone


# A trigger that a phase does not list is ignored.
TRANSITIONS: dict[Phase, dict[Trigger, Phase]] = {
    Phase.OPENING: {Trigger.ACCEPT: Phase.RECEIVING, Trigger.ABORT: Phase.ENDED},
    Phase.RECEIVING: {Trigger.LAST_DATA: Phase.STORING, Trigger.ABORT: Phase.ENDED},
    Phase.STORING: {Trigger.CONFIRM: Phase.CONFIRMED, Trigger.ABORT: Phase.ENDED},
    Phase.CONFIRMED: {Trigger.CLOSE: Phase.ENDED},
    Phase.ENDED: {},
}
