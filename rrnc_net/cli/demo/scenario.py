"""What the demo does: it starts the real commands, watches the sink, and compares the two files."""

import hashlib
import os
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from rrnc_net import attacks, field
from rrnc_net.cli.demo.processes import Process, Processes, processes
from rrnc_net.cli.scrape import scrape
from rrnc_net.daemon.files import PathPayload
from rrnc_net.daemon.keyfile import ensure_identity
from rrnc_net.errors import ConfigError, RrncError, TransferError
from rrnc_net.lab import loopback
from rrnc_net.network import shapes
from rrnc_net.network.model import Address, Model, Network
from rrnc_net.network.render import render_network
from rrnc_net.network.wording import printable
from rrnc_net.protocol.crypto.identity import public_bytes

WIDTH = 3  # relays in each of the two layers
MALICIOUS = "r1"
# In bit/s. Two relays of the first layer could fill the last links, if the plan let them.
LINK_RATE, LAST_LINK_RATE = 45_000_000, 30_000_000

_MEGABYTE = 10**6
_GENERATED_MEGABYTES = 1 if field.KERNEL == "numpy" else 24
_LOOK_INTERVAL = 0.1
_START_SECONDS = 120.0
_FAREWELL_SECONDS = 10.0


class Glimpse(NamedTuple):
    """How far the sink has come."""

    steered: bool
    received_bytes: int
    checked_packets: int
    polluted_packets: int


@dataclass(frozen=True)
class Steered:
    """The second transfer."""

    seconds: float
    mbit_per_second: float
    checked_packets: int
    polluted_packets: int
    disputes: list[dict[str, Any]]


@dataclass(frozen=True)
class Result:
    """The fields of `--json`. The counts are the sink's, and those of the fixed plan."""

    exact: bool
    failure: str | None
    model: str
    attack: str | None
    bytes: int
    seconds: float
    mbit_per_second: float
    checked_packets: int
    polluted_packets: int
    generations: int
    stages: int
    error_rank: int
    plain_generations_wrong: int
    sent_sha256: str
    received_sha256: str | None
    steered: Steered | None = None  # unless the first transfer failed


class Scenario:
    def __init__(self, model: Model, attack: str | None, file: Path | None) -> None:
        if attack is not None:
            attacks.find(attack)
        self.model, self.attack, self.file = model, attack, file
        self.size = _size(file) if file else _GENERATED_MEGABYTES * _MEGABYTE

    def run(self, show: Callable[[Glimpse], None]) -> Result:
        try:
            with processes() as machine:
                return self._run(machine, show)
        except OSError as error:
            raise TransferError(f"cannot run the demo: {printable(error)}") from None

    def _run(self, machine: Processes, show: Callable[[Glimpse], None]) -> Result:
        net, inbox = machine.folder / "net.toml", machine.folder / "inbox"
        file = self.file.absolute() if self.file else self._generate(machine.folder / "random.bin")
        sent = _sha256(file)
        network = loopback.on_loopback(_network(self.model))
        (metrics,) = loopback.free_addresses(1, socket.SOCK_STREAM)
        identities = {name: machine.folder / f"{name}.id" for name in network.nodes}
        keys = {name: public_bytes(ensure_identity(path)) for name, path in identities.items()}
        net.write_text(render_network(network.with_public_keys(keys)))

        def start(name: str, *arguments: object) -> Process:
            own = "--node", name, "--identity", identities[name]
            return machine.start(name, network.nodes[name].role, net, *own, *arguments)

        malice = {MALICIOUS: [f"--attack={self.attack}"]} if self.attack else {}
        relays = [start(name, *malice.get(name, ())) for name in network.relays]

        def transfer(steered: bool) -> tuple[Result, dict[str, Any]]:
            watched = "--json", "--compare-plain", "--metrics", metrics
            sink = start("sink", "--out", inbox, "--once", *watched)
            _await_start([*relays, sink])
            source = start("source", "--json", *([] if steered else ["--fixed-plan"]), file)
            for _ in _ticks(relays):
                if not (source.running and sink.running):
                    break
                if glimpse := _glimpse(metrics, steered):
                    show(glimpse)
            failure, copy = _await_end(source, sink), inbox / file.name
            received = _sha256(copy) if copy.exists() else None
            copy.unlink(missing_ok=True)
            if failure is None and received != sent and _sha256(file) != sent:
                failure = f"{printable(file)} changed while it was being sent"
            return self._result(sink.summary(), failure, sent, received), source.summary()

        first, _ = transfer(steered=False)
        if not first.exact:
            return first
        last, summary = transfer(steered=True)
        counts = last.seconds, last.mbit_per_second, last.checked_packets, last.polluted_packets
        return replace(
            first,
            exact=last.exact,
            failure=last.failure,
            received_sha256=last.received_sha256,
            steered=Steered(*counts, summary["disputes"]),
        )

    def _generate(self, path: Path) -> Path:
        with path.open("wb") as file:
            for _ in range(self.size // _MEGABYTE):
                file.write(os.urandom(_MEGABYTE))
        return path

    def _result(
        self, summary: dict[str, Any], failure: str | None, sent: str, received: str | None
    ) -> Result:
        if failure is None and received != sent:
            failure = "the two digests differ"
        links = summary["links"].values()
        return Result(
            exact=failure is None,
            failure=failure,
            model=self.model,
            attack=self.attack,
            bytes=self.size,
            seconds=summary["seconds"],
            mbit_per_second=summary["mbit_per_second"],
            checked_packets=sum(link["checked_packets"] for link in links),
            polluted_packets=sum(link["polluted_packets"] for link in links),
            generations=summary["generations"],
            stages=summary["stages"],
            error_rank=summary["error_rank"],
            plain_generations_wrong=summary["plain_generations_wrong"],
            sent_sha256=sent,
            received_sha256=received,
        )


def _network(model: Model) -> Network:
    network = shapes.layered([WIDTH] * 2, model=model, rate=LINK_RATE)
    last = {"sink": LAST_LINK_RATE}
    links = (replace(link, rate=last.get(link.receiver, link.rate)) for link in network.links)
    return replace(network, links=tuple(links))


def _size(file: Path) -> int:
    """Finds what the source would refuse, before anything is started."""
    if os.path.exists(file) and not os.path.isfile(file):
        raise ConfigError(
            f"{printable(file)} is not an ordinary file; `rrnc source` sends folders and streams"
        )
    return PathPayload([file]).file_bytes


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _ticks(vital: Sequence[Process], seconds: float = float("inf")) -> Iterator[None]:
    """Yields now and then for so long, and raises if one of these processes ends."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for process in vital:
            if not process.running:
                raise process.death()
        yield
        time.sleep(_LOOK_INTERVAL)


def _await_start(nodes: Sequence[Process]) -> None:
    if not any(all(node.up for node in nodes) for _ in _ticks(nodes, _START_SECONDS)):
        raise TransferError(f"the nodes did not start within {_START_SECONDS:g} s")


def _await_end(source: Process, sink: Process) -> str | None:
    """One of the two has ended. Returns why the transfer failed, if it did."""
    first, other = (sink, source) if source.running else (source, sink)
    delivered = first.summary()["delivered"]
    for _ in _ticks([], _FAREWELL_SECONDS if delivered else 0):
        if not other.running:
            break
    other.popen.terminate()  # which makes it print its summary
    other.popen.wait()
    reasons = {
        source: source.summary()["sinks"][sink.name]["failure"],
        sink: sink.summary()["failure"],
    }
    failure: str | None = reasons[first] or reasons[other]
    return failure


def _glimpse(metrics: Address, steered: bool) -> Glimpse | None:
    with suppress(RrncError):  # the sink is busy, or has just ended
        reading = scrape(metrics, 1.0)
        names = "goodput_bytes", "link_checked_packets", "link_polluted_packets"
        return Glimpse(steered, *(int(reading.total(f"{name}_total")) for name in names))
    return None
