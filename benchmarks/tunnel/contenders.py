"""Ways to lead local ports at a network's source to the same ports at its sink."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from math import ceil

from benchmarks.harness.processes import Process, Workspace, require
from benchmarks.harness.rig import Rig
from benchmarks.network.testbed import joined, on_hosts
from benchmarks.tunnel.probes import HOST
from rrnc_net.network.model import Network
from tests.support.netns import Hosts

BULK_PORT, ECHO_PORT, UDP_PORT = 5201, 5202, 5203

_TCP_PORTS = BULK_PORT, ECHO_PORT
_KCP_SHARDS = 10


@dataclass
class Bed:
    network: Network  # with the links' true rates
    loss: float
    space: Workspace
    hosts: Hosts
    verbose: bool
    attacks: Mapping[str, str]
    daemons: dict[str, Process] = field(default_factory=dict)  # of rrnc

    def start(self, host: str, *command: object) -> Process:
        return self.space.start(str(command[0]), [*self.hosts.prefix(host), *command])

    def probe(self, host: str, *arguments: object) -> Process:
        command = sys.executable, "-m", "benchmarks.tunnel.probes", *arguments
        return self.space.start("probe", [*self.hosts.prefix(host), *command])

    def listen(self, host: str, port: int, *command: object) -> None:
        process = self.start(host, *command)
        process.wait_until(
            lambda: any(f":{port:04X} " in process.proc(f"net/{k}") for k in ("tcp", "udp", "udp6"))
        )


Contender = Callable[[Bed], None]


@contextmanager
def bed(
    network: Network, loss: float, contender: Contender, verbose: bool, **attacks: str
) -> Iterator[Bed]:
    wires = [(link.sender, link.receiver, link.rate, loss, 0.0) for link in network.links]
    with joined(network, wires) as (space, hosts):
        contender(made := Bed(network, loss, space, hosts, verbose, attacks))
        yield made


def _rrnc(declared: bool, bed: Bed) -> None:
    links = tuple(link if declared else replace(link, rate=None) for link in bed.network.links)
    network = on_hosts(replace(bed.network, links=links), bed.hosts)
    rig = Rig(bed.space, network, hosts=bed.hosts, verbose=bed.verbose, version=2)
    ports = {f"p{port}": str(port) for port in _TCP_PORTS} | {"udp": f"udp:{UDP_PORT}"}
    rig.start_relays(bed.attacks)
    rig.start("sink", *(f"--offer={name}={port}" for name, port in ports.items()), tunnel=True)
    rig.wait_up()
    listening = (f"--listen={port}=sink/{name}" for name, port in ports.items())
    source = rig.start("source", *listening, tunnel=True)
    source.wait_until(lambda: "tunnel is up" in source.log())
    bed.daemons = rig.daemons


def kcptun(bed: Bed) -> None:
    """Through IP routers, in its fastest mode, with as much parity as the path loses."""
    require("kcptun-client", "kcptun-server")
    bed.hosts.route("source", *bed.network.relays, "sink")
    parity = ceil(_KCP_SHARDS / (1 - bed.loss) ** len(bed.network.links)) - _KCP_SHARDS
    common = ["--mode", "fast3", "--nocomp", "--crypt", "aes-128", "--mtu", 1450]
    common += ["--sndwnd", 2048, "--rcvwnd", 2048, "--ds", _KCP_SHARDS, "--ps", parity]
    for port in _TCP_PORTS:
        far, near = f"{bed.hosts.address('sink')}:{port}", f"{HOST}:{port}"
        bed.listen("sink", port, "kcptun-server", "-l", far, "-t", near, *common)
        bed.listen("source", port, "kcptun-client", "-l", near, "-r", far, *common)


def socat(bed: Bed) -> None:
    require("socat")
    chain = "source", *bed.network.relays, "sink"
    for host in chain:
        bed.hosts.sysctl(host, "net.ipv4.tcp_congestion_control", "bbr")
    places = [HOST, *map(bed.hosts.address, chain[1:]), HOST]
    for host, (here, onward) in zip(chain, pairwise(places), strict=True):
        for port in _TCP_PORTS:
            listening = f"TCP4-LISTEN:{port},bind={here},fork,nodelay,reuseaddr"
            bed.listen(host, port, "socat", "-b65536", listening, f"TCP4:{onward}:{port},nodelay")


OURS: dict[str, Contender] = {
    "rrnc": partial(_rrnc, False),
    "rrnc, rates declared": partial(_rrnc, True),
}
PEERS: dict[str, Contender] = {"kcptun": kcptun, "TCP (BBR) by hops": socat}
