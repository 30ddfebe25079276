"""The reasons for which the socket layer loses a datagram."""

import errno
from collections.abc import Callable
from enum import StrEnum

OnDrop = Callable[[str | None, str, int], None]  # neighbour, reason, datagrams


class Drop(StrEnum):
    STRANGER = "stranger"
    EMPTY = "empty"
    OVERSIZED = "oversized"  # received, and longer than the network's mtu allows
    RECEIVE_BUFFER_FULL = "receive-buffer-full"  # the kernel counts a GRO batch as one
    UNRESOLVED = "unresolved"
    UNREACHABLE = "unreachable"
    SEND_BUFFER_FULL = "send-buffer-full"
    TOO_BIG = "too-big"  # to send

    @classmethod
    def after(cls, code: int | None) -> "Drop":
        """The reason that a failed send's errno stands for."""
        if code in (errno.EAGAIN, errno.ENOBUFS, errno.ENOMEM):
            return cls.SEND_BUFFER_FULL
        return cls.TOO_BIG if code == errno.EMSGSIZE else cls.UNREACHABLE
