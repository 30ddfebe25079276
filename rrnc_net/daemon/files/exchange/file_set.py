"""One run's files, and what became of each, over all the transfers that the run takes."""

import stat
from collections.abc import Callable, Collection, Mapping

from blake3 import blake3

from rrnc_net.daemon.files.digests import DigestCache
from rrnc_net.daemon.files.exchange.ledger import Failure, Fate, Ledger, unreadable
from rrnc_net.daemon.files.exchange.sender import Options, Selection, Sender
from rrnc_net.daemon.files.listing import Omissions, Skipped
from rrnc_net.daemon.files.payload import ListedPayload
from rrnc_net.errors import TransferError


class FileSet:
    def __init__(self, selection: Selection, options: Options | None = None) -> None:
        self.options = options or Options()
        self.content_id = blake3(
            selection.identity + bytes(self.options), derive_key_context="rrnc-net id of a run"
        ).digest()
        self.on_listed: Callable[[Omissions], None] = lambda _: None  # called in the disk thread
        self.has_private_files = False  # known once `plain` has listed them
        self._selection = selection
        self._cache = DigestCache("source")
        self._sender: Sender | None = None
        self._ledgers: dict[str, Ledger] = {}  # of the last transfer that each sink was part of
        self._counted: Ledger | ListedPayload | None = None  # the latest listing
        self._skipped: list[Skipped] = []
        self._sent_before: set[bytes] = set()  # in transfers that broke off
        self._confirmed: list[str] = []  # sinks
        self._plain_names: dict[str, list[bytes]] = {}  # by sink
        self._plain_failures: dict[str, list[Failure]] = {}

    @property
    def files(self) -> int:
        return self._counted.files if self._counted else 0

    @property
    def file_bytes(self) -> int:
        return self._counted.file_bytes if self._counted else 0

    @property
    def skipped(self) -> list[Skipped]:
        return self._skipped

    def converse(self, sinks: Mapping[str, int]) -> Sender:
        """Begin a transfer in stream version 2, to these sinks with their places in the network."""
        self.cancel()
        earlier = set(self._ledgers.values())
        ledger = self._counted = Ledger(sinks)
        self._ledgers |= dict.fromkeys(sinks, ledger)
        self._skipped = ledger.omitted.skipped
        for replaced in earlier.difference(self._ledgers.values()):
            self._sent_before.update(replaced.names(Fate.SENT))
        self._sender = Sender(self._selection, self.options, ledger, self._cache, self.on_listed)
        return self._sender

    def plain(self, sinks: Collection[str]) -> ListedPayload:
        """List the files for sinks that take only stream version 1. It blocks."""
        omitted = Omissions()
        items = self._selection.plain_items(omitted)
        payload = self._counted = ListedPayload(items, omitted.skipped)
        self._skipped = omitted.skipped
        self.on_listed(omitted)
        names = [item.name for item in items if not item.is_folder]
        self.has_private_files = any(not item.row.mode & stat.S_IROTH for item in items)
        for sink in sinks:
            self._ledgers.pop(sink, None)
            self._plain_names[sink] = names
            self._plain_failures[sink] = [unreadable(*one, (sink,)) for one in omitted.unreadable]
        return payload

    def receive(self, sink: str, data: bytes) -> None:
        if ledger := self._ledgers.get(sink):
            ledger.receive(sink, data)

    def had(self, sink: str) -> int | None:
        """The bytes that needed no sending; None in stream version 1."""
        return self._ledgers[sink].had if sink in self._ledgers else None

    def counts(self, sink: str) -> dict[str, int]:
        """Of the files and links in this sink's last transfer; nothing in stream version 1."""
        if not (ledger := self._ledgers.get(sink)):
            return {}
        sent, word = ledger.peers[sink].sent, "lacking" if self.options.dry_run else "sent"
        return {word: sent, "already_there": ledger.files + ledger.links - sent}

    def lacking(self, sink: str) -> list[bytes]:
        return list(self._ledgers[sink].names(Fate.SENT, sink)) if sink in self._ledgers else []

    def confirm(self, sink: str) -> str | None:
        """The sink has confirmed its transfer. Returns why it lacks something even so."""
        ended_for = self._ledgers[sink].ended_for if sink in self._ledgers else self._plain_failures
        if sink not in ended_for:
            raise TransferError("it confirmed a transfer that had not ended")
        self._confirmed.append(sink)
        failures = self.failures_of(sink)
        others = len({failure.name for failure in failures}) - 1
        return failures[0].reason + f"; and {others:,} more" * bool(others) if failures else None

    def failures(self) -> list[Failure]:
        """One for each name and reason."""
        merged: dict[tuple[bytes, str], Failure] = {}
        for sink in self._ledgers | self._plain_failures:
            for failure in self.failures_of(sink):
                known = merged.setdefault(key := (failure.name, failure.reason), failure)
                if sink not in known.sinks:
                    merged[key] = known._replace(sinks=(*known.sinks, sink))
        return list(merged.values())

    def outcomes(self) -> tuple[list[bytes], list[bytes]]:
        """The files and links that were sent, and those that were there already.

        Only sinks that confirmed count, and no name that has failed anywhere.
        """
        sent: dict[bytes, None] = {}
        present: dict[bytes, None] = {}
        for sink in self._confirmed:
            sent |= dict.fromkeys(self._plain_names.get(sink, ()))
        for ledger in filter(None, dict.fromkeys(map(self._ledgers.get, self._confirmed))):
            sent |= dict.fromkeys(ledger.names(Fate.SENT))
            present |= dict.fromkeys(ledger.names(Fate.PRESENT))
        sent |= dict.fromkeys(filter(self._sent_before.__contains__, present))
        for failure in self.failures():
            sent.pop(failure.name, None)
            present.pop(failure.name, None)
        return list(sent), [name for name in present if name not in sent]

    def cancel(self) -> None:
        """Make the call in the disk thread end soon."""
        if self._sender:
            self._sender.stop.set()

    def close(self) -> None:
        """In the disk thread."""
        if self._sender:
            self._sender.close()
        self._cache.close()

    def failures_of(self, sink: str) -> list[Failure]:
        ledger = self._ledgers.get(sink)
        return ledger.failures(sink) if ledger else self._plain_failures.get(sink, [])
