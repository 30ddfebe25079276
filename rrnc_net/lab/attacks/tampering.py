"""The kinds that only change what an honest relay would send."""

from rrnc_net.lab.attacks.hook import Attack, Packets
from rrnc_net.lab.attacks.rogue import junk


class Pollute(Attack):
    def tamper(self, packets: Packets) -> None:
        packets.rows = junk(packets.random, *packets.rows.shape)
