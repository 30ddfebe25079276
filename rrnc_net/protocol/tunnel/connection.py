"""What streams and UDP mappings share: how they begin and end, and their memory."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from rrnc_net import limits
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.stats import TunnelStats
from rrnc_net.protocol.tunnel.frames import Accept, Frame, Open, Reset, printable, size_of

_REASON_CHARS = 200  # so that a Reset fits a Note at the least MTU
_POOL_SHARE = 0.25  # of what is left, that one connection takes at once; so none takes all


@dataclass
class Commons:
    """Shared by the connections of one session. The dicts are ordered sets."""

    stats: TunnelStats
    sending: dict["Connection", None] = field(default_factory=dict)  # those that may have frames
    news: dict["Connection", None] = field(default_factory=dict)  # that their programs must see
    pool: int = limits.TUNNEL_POOL_BYTES  # still free
    unread_bytes: int = 0  # of streams


class Connection(ABC):
    """Its program ends it with `close` or `reset`, also after a `failure`."""

    def __init__(self, number: int, commons: Commons) -> None:
        self.number, self._commons = number, commons
        self.service: str | None = None  # until the Open comes
        self.accepted = False
        self.failure: str | None = None  # why the far end, or the tunnel, has reset it
        self.on_news: Callable[[], None] | None = None  # for whoever runs the tunnel
        self.allowance = limits.FIRST_WINDOW_BYTES
        self.spilled_at = -NEVER  # when it last sent in a generation
        self._used = False  # its allowance, since the last `rest`
        self._control: deque[Frame] = deque()
        self._held_bytes = 0
        self._released = False  # by the program
        self._reason: str | None = None  # of a Reset that has yet to be sent
        self._ended = False  # nothing more will be sent

    @property
    def over(self) -> bool:
        return self._ended and (self._released or self.service is None)

    @property
    def is_new(self) -> bool:
        """The far end has opened it, and no program has taken it yet."""
        return self.service is not None and not (self.on_news or self._released)

    @property
    def pending(self) -> int:
        """About how many bytes of frames are ready to be sent."""
        return sum(map(size_of, self._control)) + self._ready_bytes() + (self._reason is not None)

    def open(self, service: str) -> None:
        self.service = service
        self._say(Open(self.number, service))

    def accept(self) -> None:
        self._say(Accept(self.number))

    def close(self) -> None:
        self.reset("")

    def reset(self, reason: str) -> None:
        if not (self._ended or self._reason is not None):
            self._reason = printable(reason, _REASON_CHARS)
            self._commons.stats.resets += bool(reason)
        self._release()

    def fail(self, reason: str) -> None:
        """Nothing more can be sent or will arrive."""
        self._stop_sending()
        if self.failure is None:
            self.failure = printable(reason, limits.REASON_BYTES)
            self._commons.stats.resets += bool(reason) and not self._released
            self._tell_program()

    def handle(self, now: float, frame: Frame) -> None:
        """Raises PeerError if the far end breaks the rules."""
        if isinstance(frame, Open):
            if self.service is None:
                self.service = printable(frame.service, limits.SERVICE_NAME_CHARS)
                self._tell_program()
        elif isinstance(frame, Accept):
            self.accepted = True
            self._tell_program()
        elif isinstance(frame, Reset):
            self._stop_sending()
            self._handle_reset(frame)
        elif self.failure is None:
            self._handle_data(now, frame)

    def pull(self, now: float, room: int) -> Frame | None:
        """The next frame, if it fits."""
        if self._control:
            return self._control.popleft() if size_of(self._control[0]) <= room else None
        if self._ready_bytes():
            return self._pull_data(now, room)
        if self._reason is None:
            return None
        if size_of(reset := Reset(self.number, self._sent_bytes(), self._reason)) > room:
            return None
        self._stop_sending()
        return reset

    def fits(self, now: float, room: int) -> bool:
        """Whether Notes with this much room will do for what is pending."""
        return True

    def rest(self) -> None:
        """Give the pool back what has not been used since the last call."""
        if not (self._used or self._held_bytes):
            self._shrink()
        self._used = False

    def forget(self) -> None:
        self._shrink()

    def _shrink(self) -> None:
        self._commons.pool += self.allowance - limits.FIRST_WINDOW_BYTES
        self.allowance = limits.FIRST_WINDOW_BYTES

    def _grow(self, wanted: int) -> None:
        commons = self._commons
        more = min(
            wanted, limits.CONNECTION_BYTES - self.allowance, int(_POOL_SHARE * commons.pool)
        )
        self.allowance, commons.pool = self.allowance + more, commons.pool - more

    def _say(self, frame: Frame) -> None:
        if not self._ended:
            self._control.append(frame)
            self._wake()

    def _wake(self) -> None:
        self._commons.sending[self] = None

    def _tell_program(self) -> None:
        self._commons.news[self] = None

    def _release(self) -> None:
        self._released, self.on_news = True, None
        self._wake()

    def _stop_sending(self) -> None:
        self._ended, self._reason = True, None
        self._control.clear()
        self._wake()

    def _handle_reset(self, reset: Reset) -> None:
        self.fail(reset.reason)

    def _sent_bytes(self) -> int:
        return 0

    @abstractmethod
    def _ready_bytes(self) -> int: ...

    @abstractmethod
    def _pull_data(self, now: float, room: int) -> Frame | None: ...

    @abstractmethod
    def _handle_data(self, now: float, frame: Frame) -> None: ...
