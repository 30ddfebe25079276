"""TCP and UFTP on the same links, with IP routers where the relays were."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.harness.data import make_sample
from benchmarks.harness.processes import Missing, NoResult, Process, Workspace, require
from benchmarks.network.testbed import Layout, Run, wired
from rrnc_net.network.model import Model, Network
from tests.support.netns import Hosts

_UFTP_BLOCK_BYTES = 1440  # with its 16 bytes of header, UDP and IPv4: 1,484
_UFTP_FRAME_BYTES = _UFTP_BLOCK_BYTES + 16 + 42


class TcpFlow:
    """iperf3, from one host to another."""

    def __init__(
        self, space: Workspace, hosts: Hosts, ends: tuple[str, str], control: str, seconds: float
    ) -> None:
        require("iperf3")
        if control not in Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text():
            raise Missing(f"tcp_{control}")
        sender, receiver = ends
        address = hosts.address(receiver)
        serve = ["iperf3", "--server", "--one-off", "--forceflush", "--bind", address]
        server = space.start("iperf3-server", [*hosts.prefix(receiver), *serve])
        server.wait_until(server.output)
        options = ["--json", "--congestion", control, "--time", math.ceil(seconds)]
        command = [*hosts.prefix(sender), "iperf3", "--client", address, *options]
        self.client: Process = space.start("iperf3", command)

    def finish(self, timeout: float) -> float:
        """The bytes a second that reached the receiver."""
        self.client.finish(timeout)
        summary = json.loads(self.client.output())
        if "error" in summary:
            raise NoResult(summary["error"])
        return float(summary["end"]["sum_received"]["bits_per_second"] / 8)


@contextmanager
def _routed(layout: Layout) -> Iterator[tuple[Workspace, Hosts, Network]]:
    network = layout.network(Model.SHARED_SECRET)  # which has no side link to take a short cut by
    with wired(layout, network) as (space, hosts):
        hosts.route(network.source, *network.relays, *network.sinks)
        yield space, hosts, network


def _tcp(layout: Layout, run: Run) -> float:
    with _routed(layout) as (space, hosts, network):
        flow = TcpFlow(space, hosts, (network.source, network.sinks[0]), "bbr", run.seconds)
        return flow.finish(run.seconds + 8)


def _uftp(layout: Layout, run: Run) -> float:
    """Told the links' rate, without encryption, and with more retries than its default."""
    require("uftp", "uftpd")
    with _routed(layout) as (space, hosts, network):
        source, sink, rate = network.source, network.sinks[0], network.links[0].rate
        assert rate
        inbox = space.folder / "inbox"
        inbox.mkdir()
        common = ["-B", 4 << 20]
        receive = ["uftpd", "-d", *common, "-U", "0x2", "-D", inbox]
        client = space.start("uftpd", [*hosts.prefix(sink), *receive])
        client.wait_until(lambda: client.proc("net/udp").count("\n") > 1 and client.log())
        survivors = (1 - layout.loss) ** len(network.links)
        sample = make_sample(space.folder / "sample", int(rate / 8 * survivors * 0.8 * run.seconds))
        kbit = int(rate / 1024 * _UFTP_BLOCK_BYTES / _UFTP_FRAME_BYTES)
        send = ["uftp", *common, "-U", "0x1", "-H", "0x2", "-M", hosts.address(sink)]
        send += ["-I", hosts.address(source), "-R", kbit, "-b", _UFTP_BLOCK_BYTES]
        send += ["-Y", "none", "-r", "0.02:0.01:1", "-s", 50, sample.path]
        wall = space.start("uftp", [*hosts.prefix(source), *send]).finish(run.timeout)
        sample.check(inbox / sample.path.name)
        return sample.size / wall


PEERS: dict[str, Callable[[Layout, Run], float]] = {"TCP (BBR)": _tcp, "UFTP": _uftp}
