"""Counts and logs what a neighbour's sockets report."""

import math
import os

from rrnc_net import limits
from rrnc_net.daemon import log
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.daemon.udp.drops import Drop, OnDrop


class Complaints:
    """One for each port."""

    def __init__(self, on_drop: OnDrop) -> None:
        self._on_drop = on_drop
        self._once = LogLimiter(math.inf)
        self._seldom = LogLimiter(60, limits.NEIGHBOURS)

    def drop(self, node: str, reason: Drop, count: int) -> None:
        self._on_drop(node, reason.value, count)
        if reason is Drop.OVERSIZED and self._seldom.allow((reason, node)):
            log.warning(
                "datagrams are too long; is `mtu` the same in every network file?", neighbour=node
            )

    def unreachable(self, node: str, address: str, code: int) -> None:
        if self._seldom.allow((Drop.UNREACHABLE, node)):
            log.info(
                "neighbour is not reachable; still trying",
                neighbour=node,
                address=address,
                error=os.strerror(code),
            )

    def silent(self, node: str, address: str, own_port: int) -> None:
        """A firewall that drops returns no error. Where one comes, it has been logged already."""
        if self._seldom.allow((Drop.UNREACHABLE, node)):
            log.warning(
                "neighbour is silent; is it running, and are both UDP ports open?",
                neighbour=node,
                address=address,
                own_port=own_port,
            )

    def no_route(self, node: str, address: str, own: str, error: OSError) -> None:
        if self._seldom.allow(("no route", node)):
            log.warning(
                "no route from this node's address to a neighbour; still trying",
                own=own,
                neighbour=node,
                address=address,
                error=error.strerror or str(error),
            )

    def narrow_path(self, node: str, mtu: int | None) -> None:
        if self._once.allow("mtu"):
            log.warning(
                "the path is too narrow, so packets are fragmented, which is slower and multiplies"
                " loss; lower `mtu` in the network file",
                neighbour=node,
                path_mtu=mtu,
            )

    def gso_failure(self, node: str, code: int) -> None:
        if self._once.allow("gso"):
            log.info("GSO failed; sending singly", neighbour=node, error=os.strerror(code))
