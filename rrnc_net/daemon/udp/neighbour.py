"""A neighbour's addresses, a path to each, and the choice of the one to send on."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from rrnc_net import limits
from rrnc_net.daemon.udp import names, quirks
from rrnc_net.daemon.udp.binding import Binding
from rrnc_net.daemon.udp.complaints import Complaints
from rrnc_net.daemon.udp.drops import Drop
from rrnc_net.daemon.udp.hosts import Host
from rrnc_net.daemon.udp.inbox import Shared
from rrnc_net.daemon.udp.path import Path
from rrnc_net.daemon.udp.silence import Silence
from rrnc_net.field import Matrix
from rrnc_net.network.model import Address

RECONNECT_SECONDS = 0.5
SILENT_SPELLS = 3  # in a row, before the log says so: a busy neighbour may miss one

OnBatch = Callable[[str, Matrix], None]


@dataclass
class Context:
    """What a port lends to each of its neighbours."""

    binding: Binding
    shared: Shared
    on_batch: OnBatch
    complaints: Complaints


class Neighbour:
    def __init__(self, node: str, address: Address, context: Context) -> None:
        self.name = names.Name(address.host)
        self.port = address.port
        self.hosts: tuple[Host, ...] = ()
        self._node, self._address = node, str(address)
        self._context, self._complaints = context, context.complaints
        self._paths: dict[tuple[Host, Host], Path] = {}  # by remote and local address
        self._current: Path | None = None
        self._silence = Silence()
        self._silent_spells = 0
        self._connected_at = -math.inf

    @property
    def local_hosts(self) -> frozenset[Host]:
        """This node's addresses on the paths to it."""
        return frozenset(local for _, local in self._paths)

    def move_to(self, hosts: tuple[Host, ...]) -> None:
        self.hosts = hosts
        for remote, local in list(self._paths):
            if remote not in hosts:
                self._close_path(remote, local)
        self._connect()

    def adopt(self, remote: Host, local: Host) -> None:
        """It wrote to `local`, so it knows this node by that address: answer from there."""
        try:
            self._current = self._path(remote, local)
        except OSError as error:
            self._warn_no_path(error)

    def send(self, batch: Matrix) -> None:
        if silent := self._silence.note_send():
            self._note_silence()
        if silent or not self._current:
            self._try_elsewhere()
        if self._current:
            self._current.send(batch)
        else:
            self.handle_drop(Drop.UNREACHABLE if self.hosts else Drop.UNRESOLVED, len(batch))

    def disconnect(self) -> None:
        self.move_to(())

    def handle_batch(self, path: Path | None, batch: Matrix) -> None:
        self._current = path or self._current
        self._silence.reset()
        self._silent_spells = 0
        self._context.on_batch(self._node, batch)

    def handle_drop(self, reason: Drop, count: int) -> None:
        self._complaints.drop(self._node, reason, count)

    def handle_unreachable(self, path: Path, code: int) -> None:
        self.name.hurry()
        if path is self._current:
            self._rotate()
        self._complaints.unreachable(self._node, self._address, code)

    def handle_narrow_path(self, mtu: int | None) -> None:
        self._complaints.narrow_path(self._node, mtu)

    def handle_gso_failure(self, code: int) -> None:
        self._complaints.gso_failure(self._node, code)

    def _note_silence(self) -> None:
        self._silent_spells += 1
        if self._silent_spells >= SILENT_SPELLS and self._current is not None:
            self._complaints.silent(self._node, self._address, self._context.binding.port)

    def _try_elsewhere(self) -> None:
        self.name.hurry()
        self._context.binding.name.hurry()
        self._rotate()
        if time.monotonic() - self._connected_at >= RECONNECT_SECONDS:
            self._connect()  # a route may have come up since

    def _rotate(self) -> None:
        if self._current:
            paths = list(self._paths.values())
            self._current = paths[(paths.index(self._current) + 1) % len(paths)]

    def _connect(self) -> None:
        self._connected_at = time.monotonic()
        failure = None
        for remote in self.hosts:
            try:
                path = self._path(remote, self._context.binding.source_for(remote, self.port))
                self._current = self._current or path
            except OSError as error:
                failure = failure or error
        if failure and not self._paths:
            self._warn_no_path(failure)

    def _path(self, remote: Host, local: Host) -> Path:
        if (remote, local) not in self._paths:
            sock = quirks.connect(local, self._context.binding.port, remote, self.port)
            if len(self._paths) >= limits.PATHS_PER_NEIGHBOUR:
                self._close_path(*next(reversed(self._paths)))
            self._paths[remote, local] = Path(sock, self._context.shared, self)
        return self._paths[remote, local]

    def _close_path(self, remote: Host, local: Host) -> None:
        path = self._paths.pop((remote, local))
        path.close()
        if path is self._current:
            self._current = None

    def _warn_no_path(self, error: OSError) -> None:
        self._complaints.no_route(self._node, self._address, self._context.binding.name.text, error)
