"""A source that bonds two uplinks with `--via`, each behind a NAT of its own."""

import pytest

from tests.e2e.helpers import SHARED, SLOW
from tests.e2e.stream import Stream

pytestmark = pytest.mark.slow

UPLINKS = {"r1": "cable", "r2": "modem"}  # left to the routes, both links would take the cable


class Bond:
    def __init__(self, online):
        self.cluster = online([2], SHARED, dict.fromkeys(UPLINKS.values(), "source"), rate=SLOW)
        self.hosts = hosts = self.cluster.hosts
        self._strays = [
            hosts.counter(gateway, f"ip daddr {hosts.address(relay)}")
            for relay, gateway in (("r1", "modem"), ("r2", "cable"))
        ]
        self._carried = {
            relay: hosts.counter(relay, f"ip saddr {hosts.address(gateway)} meta length > 1000")
            for relay, gateway in UPLINKS.items()
        }

    def start(self, spell):
        self.cluster.relays()
        options = [f"--via={relay}={spell(gateway)}" for relay, gateway in UPLINKS.items()]
        self.stream = Stream(self.cluster, *options)
        for relay in UPLINKS:
            self.uses(relay)

    def uses(self, relay):
        """Wait for more long packets than probing would send."""
        enough = self._carried[relay]() + 200
        self.stream.source.until(lambda: self._carried[relay]() > enough)

    def does_without(self, relay):
        self.stream.carries_on()
        before = self._carried[relay]()
        self.stream.carries_on()
        assert self._carried[relay]() == before

    def finish(self):
        self.stream.assert_exact()
        assert [count() for count in self._strays] == [0, 0]


def test_an_interface_dies_in_three_ways_and_is_used_again(online):
    bond = Bond(online)
    hosts, modem = bond.hosts, bond.hosts.device("modem")
    bond.start(hosts.device)

    hosts.set_loss("source", "cable", 1)
    bond.does_without("r1")
    hosts.set_loss("source", "cable", 0)
    bond.uses("r1")

    hosts.ip("source", f"link set {modem} down")
    bond.does_without("r2")
    hosts.ip("source", f"link set {modem} up")
    hosts.route_out("source", "modem")
    bond.uses("r2")

    hosts.ip("source", f"link delete {modem}")
    bond.does_without("r2")
    hosts.plug("source", "modem")
    bond.uses("r2")
    bond.finish()


def test_an_address_is_lost_and_is_used_again(online):
    bond = Bond(online)
    hosts = bond.hosts
    address, modem = hosts.leases["source", "modem"], hosts.device("modem")
    hosts.ip("source", f"rule add from {address} table 100")  # an address alone picks no route
    hosts.route_out("source", "modem", table=100)
    # That route goes with the address. Until it is back, the main table would offer the cable.
    hosts.ip("source", "route add unreachable default metric 9999 table 100")
    bond.start(lambda gateway: hosts.leases["source", gateway])

    hosts.ip("source", f"address delete {address}/32 dev {modem}")
    bond.does_without("r2")
    hosts.ip("source", f"address add {address}/32 dev {modem}")
    for table in 100, "main":
        hosts.route_out("source", "modem", table)
    bond.uses("r2")
    bond.finish()
