"""Warns of a wrong set-up or a bad link as soon as it shows, and not only at a timeout."""

import asyncio
from collections import Counter

from rrnc_net.daemon import log
from rrnc_net.daemon.loglimit import LogLimiter
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol import diagnosis
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.steering.disputes import explained

_REPEAT_SECONDS = 60
_CHECK_SECONDS = 0.25
_SILENT_CHECKS = 12  # in a row; a restart or a move is mended sooner

_MISMATCHES = {
    "other-version": "a node uses a network file of another version; use one file everywhere",
    "unknown-identity": "a node dials with an identity that this network file does not pair with "
    "ours; use one file everywhere",
}


class Symptoms:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._limiter = LogLimiter(_REPEAT_SECONDS)
        self._differing: set[str] = set()
        self._unopened = 0
        self._news = LogLimiter(10, len(links.senders))
        self._addresses: dict[str, str] = {}
        self._mismatches: Counter[str] = Counter()
        self._silent_checks: Counter[str] = Counter()
        self._disputes: dict[Edge, str] = {}
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        """Check now and then for what wakes no machine."""
        self._timer = asyncio.get_running_loop().call_later(_CHECK_SECONDS, self.start)
        self._check_mismatches()
        if self._links.network.version > 1:
            self._check_links()
            self.check_disputes()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def check_network_file(self) -> None:
        if self._differing == self._links.differing:
            return
        for node in sorted(self._links.differing - self._differing):
            if self._limiter.allow(("file", node)):
                log.warning("a node's network file differs; use one file everywhere", node=node)
        self._differing = set(self._links.differing)

    def check_key(self, *, proven: bool) -> None:
        """If a transfer has `proven` the key right, what it does not open is forged or damaged."""
        unopened = self._dropped("wrong-key")
        if unopened > self._unopened and not proven and self._limiter.allow("key"):
            log.warning("messages arrive that this key does not open; is it the source's key?")
        self._unopened = unopened

    def check_disputes(self) -> None:
        """A link's disputes come seconds apart, so they need no limiter."""
        disputes, before = dict(self._links.stats.disputes), self._disputes
        for edge, evidence in sorted(disputes.items() - before.items()):
            why = explained(*edge, evidence)
            log.warning("link is disputed", link=" -> ".join(edge), evidence=evidence, why=why)
        for edge in sorted(before.keys() - disputes.keys()):
            log.info("link is back in use", link=" -> ".join(edge))
        self._disputes = disputes

    def _check_mismatches(self) -> None:
        for reason, text in _MISMATCHES.items():
            if (count := self._dropped(reason)) > self._mismatches[reason]:
                self._mismatches[reason] = count
                for sender in diagnosis.mismatched(self._links, reason):
                    if self._limiter.allow((reason, sender)):
                        log.warning(text, node=sender)

    def _check_links(self) -> None:
        links = self._links
        for narrow in links.narrow_paths.values():
            if self._limiter.allow(narrow[:2]):
                log.warning(diagnosis.narrow_path(narrow), mtu=narrow.mtu)
        for name, sender in links.senders.items():
            address = links.stats.links[name].address
            if address and address != self._addresses.get(name) and self._news.allow(name):
                self._addresses[name] = address
                log.info("link is up", neighbour=name, address=address)
            silent = not (sender.responsive or sender.idle)
            self._silent_checks[name] = self._silent_checks[name] + 1 if silent else 0
            if self._silent_checks[name] >= _SILENT_CHECKS and self._limiter.allow(name):
                log.warning(
                    "neighbour is silent; is it running with this network file, and can one of "
                    "the two reach the other's address?",
                    neighbour=name,
                )

    def _dropped(self, reason: str) -> int:
        stats = self._links.stats
        return stats.drops[reason] + sum(link.drops[reason] for link in stats.links.values())
