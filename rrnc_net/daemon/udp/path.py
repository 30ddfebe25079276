"""One connected socket: from one of this node's addresses to one of a neighbour's."""

import errno
import math
import socket
import time
from typing import Protocol

from rrnc_net.daemon.udp import batches, quirks
from rrnc_net.daemon.udp.drops import Drop
from rrnc_net.daemon.udp.inbox import Inbox, Shared, Sift
from rrnc_net.field import Matrix
from rrnc_net.protocol.wire.scattered import Batch, gathered

# Large datagrams leave as "don't fragment" for this long, so that a narrow hop can make itself
# known. From then on, routers may fragment them.
DISCOVERY_SECONDS = 0.5

# A route or an MTU can change back, and a try costs only one failed system call.
GSO_RETRY_SECONDS = 1.0

_GSO_FAILURES = (errno.EIO, errno.EINVAL, errno.EMSGSIZE)


class Owner(Protocol):
    def handle_batch(self, path: "Path", batch: Matrix) -> None: ...
    def handle_drop(self, reason: Drop, count: int) -> None: ...
    def handle_unreachable(self, path: "Path", code: int) -> None: ...
    def handle_narrow_path(self, mtu: int | None) -> None: ...
    def handle_gso_failure(self, code: int) -> None: ...


class Path:
    def __init__(
        self, sock: socket.socket, shared: Shared, owner: Owner, sift: Sift | None = None
    ) -> None:
        self._sock = sock
        self._longest = shared.longest
        self._owner = owner
        offload = quirks.enable_offload(sock)
        self._gso_from = -math.inf if offload else math.inf
        self._inbox = Inbox(sock, offload, shared, self, sift)
        self._reader = self._inbox.reader
        self._discovering = True
        self._discovery_ends = math.inf
        self._check_mtu()

    def send(self, batch: Batch) -> None:
        if self._discovering and batch.shape[1] > self._longest // 2:
            self._discover()
            # Linux never marks a GSO batch "don't fragment", so one datagram goes by itself.
            batch = gathered(batch)
            self._send(batch[:-1])
            batch = batch[-1:]
        self._send(batch)

    def _send(self, batch: Batch) -> None:
        retried, gso = False, time.monotonic() >= self._gso_from
        while len(batch):
            segments = min(len(batch), quirks.gso_segments(batch.shape[1])) if gso else 1
            try:
                sent = batches.send(self._sock, batch, segments)
            except OSError as error:
                code = error.errno or errno.EIO
                self._reader.revive()
                if segments > 1 and code in _GSO_FAILURES:
                    gso = False
                    self._suspend_gso(code)
                elif retried or Drop.after(code) is Drop.SEND_BUFFER_FULL:
                    self.handle_drop(Drop.after(code), len(batch))
                    return
                else:  # it may be an earlier datagram's ICMP error, which costs this one nothing
                    retried = True
                    self._report(code)
            else:
                if sent == len(batch):
                    return
                self._reader.revive()
                batch = gathered(batch)[sent:]

    def close(self) -> None:
        self._inbox.close()

    def handle_batch(self, batch: Matrix) -> None:
        self._owner.handle_batch(self, batch)

    def handle_drop(self, reason: Drop, count: int) -> None:
        self._owner.handle_drop(reason, count)

    def handle_error(self, code: int) -> None:
        self._report(code)
        self.handle_drop(Drop.after(code), 1)

    def _report(self, code: int) -> None:
        if code == errno.EMSGSIZE:
            self._owner.handle_narrow_path(quirks.path_mtu(self._sock))
        else:
            self._owner.handle_unreachable(self, code)

    def _suspend_gso(self, code: int) -> None:
        """GSO fails where the NIC cannot checksum, and where segments would need fragmenting."""
        self._gso_from = time.monotonic() + GSO_RETRY_SECONDS
        self._check_mtu()
        self._owner.handle_gso_failure(code)

    def _discover(self) -> None:
        now = time.monotonic()
        self._discovery_ends = min(self._discovery_ends, now + DISCOVERY_SECONDS)
        if now >= self._discovery_ends:
            self._discovering = False
            self._check_mtu()
            quirks.let_routers_fragment(self._sock)

    def _check_mtu(self) -> None:
        mtu = quirks.path_mtu(self._sock)
        if mtu and mtu < self._longest + quirks.header_bytes(self._sock):
            self._owner.handle_narrow_path(mtu)
