"""The daemons of one network, each a process."""

import contextlib
import http.client
import json
import socket
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.harness.data import MB, Sample
from benchmarks.harness.processes import START_SECONDS, NoResult, Process, Workspace
from rrnc_net.network.model import Address, Network
from rrnc_net.network.render import render_network
from tests.support.identities import identity_file, with_identities
from tests.support.netns import Hosts

RRNC = (sys.executable, "-m", "rrnc_net")


class Timing(NamedTuple):
    wall: float  # of the whole `rrnc source` command
    transfer: float  # without its start-up


def on_loopback(network: Network) -> Network:
    """The network on ports that are free now."""
    with contextlib.ExitStack() as held:

        def free() -> Address:
            sock = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.bind(("127.0.0.1", 0))
            return Address(*sock.getsockname())

        sides = {name: free() for name, node in network.nodes.items() if node.side}
        return network.with_addresses({name: free() for name in network.nodes}, sides)


def wait_up(daemon: Process) -> float:
    return daemon.wait_until(lambda: ' is up"' in daemon.log())


class Rig:
    """Without `hosts`, the nodes run on this one. `metrics` is for `link_counts`."""

    def __init__(
        self,
        space: Workspace,
        network: Network,
        *,
        hosts: Hosts | None = None,
        env: Mapping[str, str] | None = None,
        verbose: bool = False,
        metrics: bool = False,
        version: int = 1,
    ) -> None:
        network = with_identities(network, space.folder) if version > 1 else network
        self.space, self.network = space, network
        self.daemons: dict[str, Process] = {}
        self._hosts, self._env, self._verbose, self._metrics = hosts, env, verbose, metrics
        self._metrics_ports: dict[str, int] = {}
        self._file, self._key = space.folder / "network.toml", space.folder / "key"
        self._file.write_text(render_network(network))
        if version == 1:
            space.start("keygen", [*RRNC, "keygen", self._key]).finish(START_SECONDS)
        if verbose:
            space.callback(self._print_details)

    def start(self, node: str, *arguments: object, tunnel: bool = False, **options: Any) -> Process:
        role = self.network.nodes[node].role
        key = () if role == "relay" else ("--key", self._key)
        if self.network.version > 1:
            key = "--identity", identity_file(self.space.folder, node)
        command = [
            *RRNC,
            "tunnel" if tunnel else role,
            self._file,
            "--node",
            node,
            *key,
            "--log-format",
            "json",
        ]
        has_no_summary = self._verbose and "--json" not in arguments
        if role != "source" and (self._metrics or has_no_summary):
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = self._metrics_ports[node] = probe.getsockname()[1]
            command += ["--metrics", f"127.0.0.1:{port}"]
        prefix = self._hosts.prefix(node) if self._hosts else ()
        daemon = self.space.start(node, [*prefix, *command, *arguments], self._env, **options)
        self.daemons[node] = daemon
        if has_no_summary and node in self._metrics_ports:
            self.space.callback(self._print_links, node)
        return daemon

    def start_relays(
        self, attacks: Mapping[str, str] | None = None, absent: Collection[str] = ()
    ) -> None:
        for relay in self.network.relays:
            if relay not in absent:
                attack = (attacks or {}).get(relay)
                self.start(relay, *(("--attack", attack) if attack else ()))

    def start_sinks(self) -> None:
        for sink in self.network.sinks:
            self.start(sink, "--out", self.inbox(sink), "--json")

    def wait_up(self) -> None:
        for daemon in self.daemons.values():
            wait_up(daemon)

    def inbox(self, sink: str) -> Path:
        return self.space.folder / sink

    def send_path(self, path: Path, timeout: float) -> Timing:
        self.wait_up()
        source = self.start(self.network.source, path, "--json")
        wall = source.finish(timeout)
        self.check_relays()
        return Timing(wall, json.loads(source.output())["seconds"])

    def send(self, sample: Sample, timeout: float) -> Timing:
        timing = self.send_path(sample.path, timeout)
        for sink in self.network.sinks:
            sample.check(self.inbox(sink) / sample.path.name)
        return timing

    def check_relays(self) -> None:
        """A relay that died, malicious or not, would make this another network."""
        for name, daemon in self.daemons.items():
            if name in self.network.relays and not daemon.running:
                daemon.finish(0)
                raise NoResult(f"{name} ended")

    def check_polluted(self) -> None:
        """An attack that never reached the sink would flatter the result."""
        sink = self.daemons[self.network.sinks[0]]
        sink.wait_until(lambda: '"delivered"' in sink.log())
        if '"polluted packets"' not in sink.log():
            raise NoResult("no polluted packet reached the sink")

    def link_counts(self, node: str) -> dict[str, dict[str, float]]:
        """A running node's metrics for each neighbour. Drops are named "dropped REASON"."""
        connection = http.client.HTTPConnection("127.0.0.1", self._metrics_ports[node], timeout=10)
        with (
            self._hosts.inside(node) if self._hosts else contextlib.nullcontext(),
            contextlib.closing(connection),
        ):
            try:
                connection.request("GET", "/metrics")
                page = connection.getresponse().read().decode()
            except OSError as error:
                raise NoResult(f"no metrics from {node}: {error}") from None
        links: dict[str, dict[str, float]] = {}
        for family in text_string_to_metric_families(page):
            for _, labels, value, *_ in family.samples:
                name = family.name.removeprefix("rrnc_link_")
                if "neighbour" in labels:
                    name = f"dropped {labels['reason']}" if "reason" in labels else name
                    links.setdefault(labels["neighbour"], {})[name] = value
        return links

    def _print_links(self, node: str) -> None:
        with contextlib.suppress(NoResult):  # it has ended
            for neighbour, counts in self.link_counts(node).items():
                shown = ", ".join(f"{name} {value:.0f}" for name, value in counts.items() if value)
                print(f"    {node} with {neighbour}: {shown}")

    def _print_details(self) -> None:
        for name, daemon in self.daemons.items():
            usage = f"{daemon.cpu_seconds():.2f} CPU s, {daemon.peak_bytes / MB:.0f} MB"
            print(f"    {name}: {usage}, exit {daemon.child.returncode}")
            lines = [line for line in daemon.log().splitlines() if '"info"' not in line]
            for line in [*lines[-5:], *daemon.output().splitlines()[-1:]]:
                print(f"      {line}")
