"""Warns of a wrong set-up as soon as it shows: a relay or an idle sink never times out."""

from rrnc_net.daemon import log
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.protocol.link.links import Links

_REPEAT_SECONDS = 60


class Symptoms:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._limiter = LogLimiter(_REPEAT_SECONDS)
        self._differing: set[str] = set()
        self._unopened = 0

    def check_network_file(self) -> None:
        if self._differing == self._links.differing:
            return
        for node in sorted(self._links.differing - self._differing):
            if self._limiter.allow(("file", node)):
                log.warning("a node's network file differs; use one file everywhere", node=node)
        self._differing = set(self._links.differing)

    def check_key(self, *, proven: bool) -> None:
        """If a transfer has `proven` the key right, what it does not open is forged or damaged."""
        stats = self._links.stats
        counters = stats.drops, *(link.drops for link in stats.links.values())
        unopened = sum(drops["wrong-key"] for drops in counters)
        if unopened > self._unopened and not proven and self._limiter.allow("key"):
            log.warning("messages arrive that this key does not open; is it the source's key?")
        self._unopened = unopened
