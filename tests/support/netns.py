"""Hosts as network namespaces, joined by links with a rate, loss and an MTU.

    with Hosts(["a", "b"]) as hosts:
        hosts.link("a", "b", rate=50e6, loss=0.1)
        subprocess.run([*hosts.prefix("a"), "ping", "-c1", hosts.address("b")])

Each host has one address, and routes to its neighbours only. Nothing touches the machine's own
network.
"""

import contextlib
import ctypes
import functools
import itertools
import os
import re
import secrets
import shutil
import subprocess
import sys

_CLONE_NEWNET = 0x40000000
_QUEUE_SECONDS = 0.050
_BURST_SECONDS = 0.004  # enough to keep the rate when a busy machine serves tbf's timer late


class SetupError(Exception):
    pass


@functools.cache
def available():
    """None if namespaces with shaping and loss work here, else the reason to skip."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces need root on Linux"
    if missing := [tool for tool in ("ip", "tc", "nft") if not shutil.which(tool)]:
        return f"{', '.join(missing)} not found: install iproute2 and nftables"
    try:
        with Hosts(["a", "b"]) as hosts:
            hosts.link("a", "b", rate=1e6, loss=0.5)
    except SetupError as error:
        return f"network namespaces do not work here: {error}"
    return None


def queue_bytes(rate, mtu=1500):
    """What a link of this rate holds before it drops."""
    return int(rate / 8 * _QUEUE_SECONDS) + _burst_bytes(rate, mtu)


def _burst_bytes(rate, mtu):
    return max(int(rate / 8 * _BURST_SECONDS), 2 * (mtu + 14))


class Hosts:
    def __init__(self, names):
        tag = f"rrnc-{os.getpid()}-{secrets.token_hex(3)}"
        self._numbers = {name: number for number, name in enumerate(names, 1)}
        self._namespaces = {name: f"{tag}-{number}" for name, number in self._numbers.items()}
        self._mtus = {}
        self._bursts = {}
        self._cleanup = contextlib.ExitStack()

    def __enter__(self):
        with self._cleanup:
            for host, namespace in self._namespaces.items():
                delete = ["ip", "netns", "delete", namespace]
                self._cleanup.callback(subprocess.run, delete, capture_output=True)
                _run(["ip", "netns", "add", namespace])
                self.ip(host, "link set lo up", f"address add {self.address(host)}/32 dev lo")
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def address(self, host):
        return "10.77.{}.{}".format(*divmod(self._numbers[host], 256))

    def device(self, towards):
        """The name, in any of its neighbours, of the interface that leads to this host."""
        return f"to{self._numbers[towards]}"

    def prefix(self, host):
        """Put this before a command to run it in the host. The command keeps the process id."""
        return ["ip", "netns", "exec", self._namespaces[host]]

    def start(self, host, command, **options):
        """A `Popen` in the host, killed at the end if it still runs."""
        process = subprocess.Popen([*self.prefix(host), *command], **options)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return process

    @contextlib.contextmanager
    def inside(self, host):
        """Move this thread into the host. Sockets made meanwhile stay there."""
        with (
            open("/proc/thread-self/ns/net") as home,
            open(f"/run/netns/{self._namespaces[host]}") as there,
        ):
            _enter(there)
            try:
                yield
            finally:
                _enter(home)

    def link(self, a, b, *, rate=None, loss=0.0, mtu=1500):
        """Join two hosts. `rate` (bit/s of whole frames) and `loss` (0 to 1) apply each way."""
        self._mtus[a, b] = self._mtus[b, a] = mtu
        self.ip(
            a,
            f"link add {self.device(b)} type veth"
            f" peer name {self.device(a)} netns {self._namespaces[b]}",
        )
        for here, there in ((a, b), (b, a)):
            device, peer = self.device(there), self.address(there)
            self.ip(
                here,
                # Without gso_max_segs 1, loss would hit whole GSO batches.
                f"link set {device} address {self._mac(here)} mtu {mtu} gso_max_segs 1 up",
                f"route add {peer} dev {device} src {self.address(here)}",
                # ARP would wait in a full queue like any other packet.
                f"neighbour add {peer} lladdr {self._mac(there)} dev {device} nud permanent",
            )
        if rate:
            self.set_rate(a, b, rate)
        if loss:
            self.set_loss(a, b, loss)

    def set_rate(self, a, b, rate):
        burst = _burst_bytes(rate, self._mtus[a, b])
        # A queued GSO batch that no longer fits a smaller bucket would block the link for good.
        burst = self._bursts[a, b] = self._bursts[b, a] = max(burst, self._bursts.get((a, b), 0))
        for here, there in ((a, b), (b, a)):
            shaper = (
                f"root tbf rate {int(rate)}bit burst {burst} latency {_QUEUE_SECONDS * 1000:.0f}ms"
            )
            command = f"qdisc replace dev {self.device(there)} {shaper}"
            _run(["tc", "-n", self._namespaces[here], *command.split()])

    def set_loss(self, a, b, loss):
        # On arrival, so that a lost packet has used the link and its sender sees no error.
        chance = f"numgen random mod 1000000 < {round(loss * 1e6)}" if loss < 1 else ""
        for here, there in ((a, b), (b, a)):
            device = self.device(there)
            self.nft(
                here,
                "add table inet loss",
                f"add chain inet loss {device} {{ type filter hook prerouting priority -500; }}",
                f"flush chain inet loss {device}",
                f"add rule inet loss {device} iifname {device} {chance} drop" if loss else "",
            )

    def drop_over(self, a, b, size):
        """Lose longer IP packets on their way from `a` to `b`, with no ICMP error."""
        self.set_loss(a, b, 0)
        device = self.device(a)
        self.nft(b, f"add rule inet loss {device} iifname {device} meta length > {size} drop")

    @contextlib.contextmanager
    def ration(self, host, size):
        """Let only so many bytes reach the host, so that a transfer cannot outrun a test."""
        self.nft(
            host,
            "add table inet ration",
            "add chain inet ration arrivals { type filter hook prerouting priority -500; }",
            f"add rule inet ration arrivals quota over {size} bytes drop",
        )
        yield
        self.nft(host, "delete table inet ration")

    def counter(self, host, match):
        """A function that tells how many packets have since arrived that fit an nft match."""
        table = f"inet count{secrets.token_hex(4)}"
        self.nft(
            host,
            f"add table {table}",
            f"add chain {table} arrivals {{ type filter hook prerouting priority -600; }}",
            f"add rule {table} arrivals {match} counter",
        )
        command = [*self.prefix(host), "nft", f"list table {table}"]
        return lambda: int(re.search(r"packets (\d+)", _run(command))[1])

    def udp_counts(self, host):
        """The kernel's own, such as OutDatagrams."""
        with self.inside(host), open("/proc/thread-self/net/snmp") as table:
            names, values = (line.split()[1:] for line in table if line.startswith("Udp:"))
        return dict(zip(names, map(int, values), strict=True))

    def route(self, *chain):
        """Let the two ends of a chain of linked hosts reach each other by IP forwarding."""
        for path in (chain, chain[::-1]):
            for here, hop in itertools.pairwise(path[:-1]):
                self.ip(
                    here,
                    f"route replace {self.address(path[-1])} via {self.address(hop)}"
                    f" dev {self.device(hop)} onlink src {self.address(here)}",
                )
        for host in chain[1:-1]:
            self.sysctl(host, "net.ipv4.ip_forward", 1)

    def ip(self, host, *commands):
        _run(["ip", "-n", self._namespaces[host], "-batch", "-"], commands)

    def nft(self, host, *commands):
        _run([*self.prefix(host), "nft", "-f", "-"], commands)

    def sysctl(self, host, key, value):
        with self.inside(host), open(f"/proc/sys/{key.replace('.', '/')}", "w") as setting:
            setting.write(str(value))

    def _mac(self, host):
        return "02:00:00:00:{:02x}:{:02x}".format(*divmod(self._numbers[host], 256))


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise SetupError(f"setns: {os.strerror(ctypes.get_errno())}")


def _run(command, lines=()):
    script = "".join(f"{line}\n" for line in lines)
    result = subprocess.run(command, input=script, capture_output=True, text=True, timeout=30)
    if result.returncode:
        raise SetupError(f"{' '.join(command)}: {result.stderr.strip()}")
    return result.stdout
