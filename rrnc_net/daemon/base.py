"""What the three daemons have in common. Each one runs inside `async with`."""

from abc import ABC, abstractmethod
from typing import Generic, Self

from rrnc_net.daemon.driver import Driver, M
from rrnc_net.errors import TransferError
from rrnc_net.network.model import Address, Network, Node
from rrnc_net.protocol.stats import Stats


class Daemon(ABC, Generic[M]):
    def __init__(self, network: Network, node: Node, bind: Address | None) -> None:
        self.network, self.node, self._bind = network, node, bind

    @property
    def machine(self) -> M:
        return self._driver.machine

    @property
    def stats(self) -> Stats:
        return self.machine.stats

    async def __aenter__(self) -> Self:
        self._driver = Driver[M](self.network, self.node.name, self._handle_events)
        await self._driver.open(self._build, self._bind)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._driver.stop(TransferError(f"the {self.node.role} was closed"))

    async def serve_forever(self) -> None:
        """Ends only by raising what stopped the daemon."""
        await self._driver.wait()

    @abstractmethod
    def _build(self, room: int) -> M: ...

    @abstractmethod
    def _handle_events(self, events: list[object]) -> None:
        """Called after each poll, even when it gave no event."""
