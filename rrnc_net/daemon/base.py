"""What the daemons have in common. Each one runs inside `async with`."""

import os
from abc import ABC, abstractmethod
from typing import Self

from rrnc_net.daemon.claim import Claim
from rrnc_net.daemon.clock import Clock
from rrnc_net.daemon.driver import Driver
from rrnc_net.daemon.host import HostSettings
from rrnc_net.daemon.symptoms import Symptoms
from rrnc_net.errors import TransferError
from rrnc_net.network.model import Network, Node
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import Machine
from rrnc_net.protocol.stats import Stats

LAST_WORDS_SECONDS = 0.1  # for an Abort to leave, before the sockets close


class Daemon(ABC):
    _entropy = staticmethod(os.urandom)

    def __init__(self, network: Network, node: Node, host: HostSettings | None) -> None:
        self.network, self.node, self._host = network, node, host or HostSettings()
        self._host.check_identity(network, node.name)
        self._host.uplinks(network, node.name)
        self.claim = Claim(network, node.name)

    @property
    def clock(self) -> Clock:
        """The only time that the machine may be told."""
        return self._driver.clock

    @property
    def stats(self) -> Stats:
        return self._driver.machine.stats

    async def __aenter__(self) -> Self:
        self._driver = Driver(self.network, self.node.name, self._handle_events)
        await self._claim_node()
        try:
            await self._driver.open(self._build_node, self._host)
        except BaseException:
            self.claim.release()
            raise
        self._symptoms.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._symptoms.close()
        self._driver.stop(TransferError(f"the {self.node.role} was closed"))
        self.claim.release()

    async def serve_forever(self) -> None:
        """Ends only by raising what stopped the daemon."""
        await self._driver.wait()

    async def _claim_node(self) -> None:
        if self.node.address is None:  # or else its port does
            self.claim.take()

    def _explain(self, failure: str) -> str:
        """The machine's reason for a failure, unless the sockets know a better one."""
        return diagnosis.unless_address_lost(failure, self._driver.lost_addresses())

    def _build_node(self, window_bytes: int) -> tuple[Links, Machine]:
        links = Links(
            self.network,
            self.node.name,
            self._entropy,
            window_bytes,
            self._host.bwlimit,
            self._host.identity,
        )
        self._symptoms = Symptoms(links)
        return links, self._build(links)

    @abstractmethod
    def _build(self, links: Links) -> Machine: ...

    @abstractmethod
    def _handle_events(self, events: list[Event]) -> None:
        """Called after each poll, even when it gave no event."""
