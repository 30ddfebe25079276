"""Other programs on the same links. All but TCP by hops have IP routers where the relays were."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.harness import quinn
from benchmarks.harness.data import Sample, make_sample
from benchmarks.harness.processes import Missing, NoResult, Process, Workspace, require
from benchmarks.network.testbed import Layout, Run, wired
from benchmarks.tunnel.contenders import BULK_PORT, Contender, bed, kcptun, socat
from benchmarks.tunnel.probes import HOST
from rrnc_net.network.model import Model, Network
from tests.support.netns import Hosts

_PATIENCE = 1.5  # times the seconds of a run
_LOOK_SECONDS = 0.01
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


def _goodput(sample: Sample, copy: Path, run: Run, sender: Process) -> float:
    """A peer that is far slower than the link is judged by what it has stored in time."""
    deadline = sender.began + _PATIENCE * run.seconds
    while time.monotonic() < deadline and not (
        copy.exists() and copy.stat().st_size == sample.size
    ):
        time.sleep(_LOOK_SECONDS)
    seconds = time.monotonic() - sender.began
    return sample.check_start(copy) / seconds


def _quinn(layout: Layout, run: Run, size: int) -> float:
    with _routed(layout) as (space, hosts, _):
        sample = make_sample(space.folder / "sample", size)
        sender = quinn.start(space, sample, "bbr", hosts)
        return _goodput(sample, space.folder / quinn.COPY, run, sender)


def _through(contender: Contender, layout: Layout, run: Run, size: int) -> float:
    """socat feeds the file into a tunnel, and stores what comes out."""
    require("socat")
    with bed(layout.network(Model.SHARED_SECRET), layout.loss, contender, run.verbose) as made:
        sample, copy = make_sample(made.space.folder / "sample", size), made.space.folder / "copy"
        copying = "socat", "-u", "-b65536"
        listening = f"TCP4-LISTEN:{BULK_PORT},bind={HOST}"
        made.listen("sink", BULK_PORT, *copying, listening, f"CREATE:{copy}")
        # kcptun drops what it still holds when a connection closes.
        reading = f"OPEN:{sample.path},ignoreeof"
        sender = made.start("source", *copying, reading, f"TCP4:{HOST}:{BULK_PORT}")
        return _goodput(sample, copy, run, sender)


def _uftp(layout: Layout, run: Run, size: int) -> float:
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
        # It writes out of order, so it has to finish, and gets a file that it can.
        survivors = (1 - layout.loss) ** (len(network.links) - 1)
        sample = make_sample(space.folder / "sample", int(size * survivors))
        kbit = int(rate / 1024 * _UFTP_BLOCK_BYTES / _UFTP_FRAME_BYTES)
        send = ["uftp", *common, "-U", "0x1", "-H", "0x2", "-M", hosts.address(sink)]
        send += ["-I", hosts.address(source), "-R", kbit, "-b", _UFTP_BLOCK_BYTES]
        send += ["-Y", "none", "-r", "0.02:0.01:1", "-s", 50, sample.path]
        wall = space.start("uftp", [*hosts.prefix(source), *send]).finish(run.timeout)
        sample.check(inbox / sample.path.name)
        return sample.size / wall


PEERS: dict[str, Callable[[Layout, Run, int], float]] = {  # bytes a second, for a file's size
    "quinn (BBR)": _quinn,
    "TCP (BBR) by hops": partial(_through, socat),
    "kcptun": partial(_through, kcptun),
    "UFTP": _uftp,
}
