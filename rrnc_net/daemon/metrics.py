"""A daemon's counts as Prometheus metrics. They are read only when somebody asks for them."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rrnc_net import __version__, field
from rrnc_net.daemon.base import Daemon
from rrnc_net.daemon.http import Page, serve_pages
from rrnc_net.network.model import Address
from rrnc_net.protocol.stats import LinkStats

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"
_SCRAPE_PAUSE = 0.05

# The metric, the field of Stats or LinkStats that it shows, and its help.
_NODE_METRICS = (
    ("goodput_bytes_total", "stream_bytes", "Bytes that a sink decoded, or that all sinks have"),
    ("generations_total", "generations", "Generations decoded, or acknowledged"),
    ("stages_total", "stages", "Stages that those generations took"),
    ("error_rank_total", "error_rank", "Error dimensions corrected, summed over generations"),
    ("error_rank_max", "max_error_rank", "The largest error rank corrected in one generation"),
    ("side_bytes_total", "side_bytes", "Bytes on the side socket, both ways"),
    ("transfers_delivered_total", "delivered_transfers", "Transfers delivered"),
    ("transfers_failed_total", "failed_transfers", "Transfers that failed or broke off"),
    ("plans_total", "plans", "Plans that the source has signed, or that another node followed"),
    ("planned_rate_bytes_per_second", "planned_rate", "The max flow of the source's newest plan"),
)
_LINK_METRICS = (
    ("sent_packets_total", "sent_packets", "Datagrams sent to the neighbour"),
    ("sent_bytes_total", "sent_bytes", "Their UDP payload"),
    ("sent_control_bytes_total", "sent_control_bytes", "The part of it that is no long packet"),
    ("steering_bytes_total", "steering_bytes", "The part of it that steering takes"),
    ("received_packets_total", "received_packets", "Datagrams received from the neighbour"),
    ("received_bytes_total", "received_bytes", "Their UDP payload"),
    ("lost_packets_total", "lost_packets", "Packets sent that the neighbour reports lost"),
    ("checked_packets_total", "checked_packets", "Packets that a sink checked against the hash"),
    ("polluted_packets_total", "polluted_packets", "Those that failed the check"),
    ("rate_bytes_per_second", "rate", "What the link is thought to carry to the neighbour"),
    ("round_trip_seconds", "round_trip", "The smoothed round trip; 0 until it is measured"),
)
_TUNNEL_METRICS = (
    ("up", "up", "1 while there is a session with the far end"),
    ("open_connections", "open_connections", "Connections and UDP mappings that are open"),
    ("connections_total", "connections", "Those that were ever opened"),
    ("resets_total", "resets", "Those that were refused or reset"),
    ("sent_bytes_total", "sent_bytes", "Programs' bytes sent to the far end"),
    ("received_bytes_total", "received_bytes", "Programs' bytes received from it"),
    ("sent_datagrams_total", "sent_datagrams", "Programs' datagrams sent to the far end"),
    ("received_datagrams_total", "received_datagrams", "Programs' datagrams received from it"),
    ("dropped_datagrams_total", "dropped_datagrams", "Those too long, too late or too many"),
)


class _Counts(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._began_at = time.monotonic()

    def collect(self) -> Iterator[Metric]:
        daemon = self._daemon
        node, network, stats = daemon.node, daemon.network, daemon.stats
        facts = {"node": node.name, "role": node.role.value, "model": network.model.value}
        facts |= {"version": __version__, "kernel": field.KERNEL}
        yield _family("node_info", "Which node this is", [(facts, 1)])
        uptime = time.monotonic() - self._began_at
        yield _family("uptime_seconds", "Time since the daemon started", [({}, uptime)])
        for name, count, about in _NODE_METRICS:
            yield _family(name, about, [({}, getattr(stats, count))])
        drops = [({"reason": reason}, count) for reason, count in stats.drops.items()]
        yield _family("drops_total", "Datagrams dropped that belong to no link", drops)
        yield from self._disputes()
        for name, count, about in _TUNNEL_METRICS if stats.tunnels else ():
            ends = [({"far_end": far}, int(getattr(t, count))) for far, t in stats.tunnels.items()]
            yield _family(f"tunnel_{name}", about, ends)

        upstreams = network.upstreams(node.name)
        links = [
            ({"neighbour": name, "place": "upstream" if name in upstreams else "downstream"}, link)
            for name, link in stats.links.items()
        ]
        for name, count, about in _LINK_METRICS:
            yield _family(f"link_{name}", about, [(at, getattr(link, count)) for at, link in links])
        yield from self._places(links)
        drops = [
            (at | {"reason": reason}, count)
            for at, link in links
            for reason, count in link.drops.items()
        ]
        yield _family("link_drops_total", "Datagrams dropped here, from or to the neighbour", drops)

    def _disputes(self) -> Iterator[Metric]:
        stats, labels = self._daemon.stats, ("from", "to", "evidence")
        named = {key: dict(zip(labels, key, strict=True)) for key in stats.verdicts}
        now = [(at, int(stats.disputes.get(key[:2]) == key[2])) for key, at in named.items()]
        yield _family("disputed_link", "1 while the source keeps this link out of its plans", now)
        ever = [(at, stats.verdicts[key]) for key, at in named.items()]
        yield _family("disputes_total", "How often the source has disputed it", ever)

    def _places(self, links: list[tuple[dict[str, str], LinkStats]]) -> Iterator[Metric]:
        network, now = self._daemon.network, self._daemon.clock.now()
        addresses, ages = [], []
        for at, link in links:
            listed = network.nodes[at["neighbour"]].address if network.version == 1 else None
            addresses.append((at | {"address": link.address or str(listed or "")}, 1))
            if link.handshake_at is not None:
                ages.append((at, now - link.handshake_at))
        yield _family("link_info", "Where the neighbour is; empty while it is not known", addresses)
        yield _family("link_handshake_age_seconds", "Time since the link's last handshake", ages)


def _family(name: str, about: str, samples: list[tuple[dict[str, str], Any]]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"rrnc_{name}", about)
    for labels, value in samples:
        family.add_sample(f"rrnc_{name}", labels, value)
    return family


@asynccontextmanager
async def serve(daemon: Daemon, address: Address) -> AsyncIterator[Address]:
    """Serve /metrics and /health for a daemon that is open. Yields the address in use."""
    registry = CollectorRegistry()
    registry.register(_Counts(daemon))
    ProcessCollector(namespace="rrnc", registry=registry)
    turn, scraped_at = asyncio.Lock(), 0.0

    async def metrics() -> Page:
        nonlocal scraped_at
        async with turn:
            if (pause := scraped_at + _SCRAPE_PAUSE - time.monotonic()) > 0:
                await asyncio.sleep(pause)
            try:
                return Page(generate_latest(registry), content_type=_TEXT_FORMAT)
            finally:
                scraped_at = time.monotonic()

    async def health() -> Page:
        return Page(b"stopped\n", HTTPStatus.SERVICE_UNAVAILABLE) if life.done() else Page(b"ok\n")

    async def live() -> None:
        with suppress(Exception):  # whoever runs the daemon reports it
            await daemon.serve_forever()

    life = asyncio.create_task(live())
    try:
        async with serve_pages({"/metrics": metrics, "/health": health}, address) as bound:
            yield bound
    finally:
        life.cancel()
