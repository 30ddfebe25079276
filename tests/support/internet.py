"""Namespaces around one router, some of them behind NAT.

    with Internet(["laptop", "server"], {"home": "laptop"}) as hosts:
        hosts.remap("home")

The router knows no other network, so nothing can leave.
"""

import itertools
import socket
import struct

from tests.support.netns import Hosts, SetupError

CORE = "core"
MAPPING_SECONDS = 30

_NETLINK_NETFILTER = 12
# IPCTNL_MSG_CT_DELETE without a tuple, as `conntrack -F` sends it. It asks for an ACK.
_FLUSH_CONNTRACK = struct.pack("IHHII4x", 20, 0x102, 5, 0, 0)


class Internet(Hosts):
    """`gateways` names each NAT and the host behind it. A host prefers the first of its own."""

    def __init__(self, names, gateways=None):
        self._gateways = dict(gateways or {})
        self._public = [name for name in names if name not in self._gateways.values()]
        self._fresh = (f"10.78.0.{number}" for number in itertools.count(1))
        self.leases = {}  # a host's address, by the host and its router
        super().__init__([*names, *self._gateways, CORE])

    def __enter__(self):
        super().__enter__()
        with self._cleanup:
            for router in CORE, *self._gateways:
                self.sysctl(router, "net.ipv4.ip_forward", 1)
            for host in *self._public, *self._gateways:
                self.link(host, CORE)
                self.leases[host, CORE] = self.address(host)
                self.route_out(host, CORE)
            for gateway, host in self._gateways.items():
                self._masquerade(gateway)
                # Loose, as systemd sets it. Strict would drop what a second uplink brings.
                self.sysctl(host, "net.ipv4.conf.all.rp_filter", 2)
                self.plug(host, gateway)
            self._cleanup = self._cleanup.pop_all()
        return self

    def plug(self, host, gateway):
        """Make the interface, with a new address."""
        self.link(host, gateway)
        self._lease(host, gateway)

    def route_out(self, host, router, table="main"):
        """Linux forgets this route when its interface goes down."""
        way = f"via {self.address(router)} dev {self.device(router)} onlink"
        self.ip(host, f"route replace default {way} metric {self._numbers[router]} table {table}")

    def renumber(self, host, router=CORE):
        """Take the host's address away, and return the one that it gets in its place."""
        old = self.leases[host, router]
        device = "lo" if old == self.address(host) else self.device(router)
        self.ip(host, f"address delete {old}/32 dev {device}")
        return self._lease(host, router)

    def remap(self, gateway):
        """Forget every mapping, as a NAT does when it restarts."""
        with (
            self.inside(gateway),
            socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as kernel,
        ):
            kernel.send(_FLUSH_CONNTRACK)
            (error,) = struct.unpack_from("16xi", kernel.recv(1024))
        if error:
            raise SetupError(f"cannot flush the mappings of {gateway}: errno {-error}")

    def _lease(self, host, router):
        address = self.leases[host, router] = next(self._fresh)
        self.ip(host, f"address add {address}/32 dev {self.device(router)}")
        way = f"via {self.address(host)} dev {self.device(host)} onlink"
        self.ip(router, f"route add {address} {way}")
        self.route_out(host, router)
        return address

    def _masquerade(self, gateway):
        outside = self.device(CORE)
        self.nft(
            gateway,
            "add table ip nat",
            "add chain ip nat leaving { type nat hook postrouting priority 100; }",
            f"add rule ip nat leaving oifname {outside} masquerade fully-random",
            "add chain ip nat unasked { type filter hook input priority 0; policy drop; }",
        )
        for timeout in "udp_timeout", "udp_timeout_stream":
            self.sysctl(gateway, f"net.netfilter.nf_conntrack_{timeout}", MAPPING_SECONDS)
