"""One link's two ends."""

import random

import numpy as np

from rrnc_net import limits
from rrnc_net.coding.mixing import Encoder
from rrnc_net.protocol import wire
from rrnc_net.protocol.congestion.controller import DECLARED
from rrnc_net.protocol.link.receiver import LinkReceiver
from rrnc_net.protocol.link.scheduler import OWN, OWN_PARTS, Job, PacketSource
from rrnc_net.protocol.link.sender import LinkSender
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.stats import LinkStats

GROUP = wire.Group(wire.Kind.LONG, 0, 64, 0, bytes(14), 104)


def source(group=GROUP):
    encoder = Encoder(np.ones((4, 100), np.uint8), random.Random(0).randbytes)
    return PacketSource(group, encoder, NEVER)


class Link:
    def __init__(self, first=100):
        self.stats = LinkStats()
        self.sender = LinkSender(DECLARED, 10**9, 1500, first, self.stats)
        self.sender.lanes.open(0, "source", lambda _: True, {OWN: 1})
        self.receiver = LinkReceiver(bytes(8), 0.01, 1 << 20)
        self.now = 1.0
        for _ in range(3):  # until it takes the link for clean, and sends nothing in advance
            self.send(60)
            self.round()

    def send(self, count):
        self.sender.send(source(), count)

    def round(self, loses=lambda index: False):
        """Returns how many coded packets were sent."""
        self.now += 0.02
        rows = [row for batch in self.sender.poll(self.now) for row in batch[:, None]]
        parsed = [wire.parse(row) for row in rows]
        for index, one in enumerate(parsed):
            if isinstance(one, wire.Probe):
                self.receiver.probed(self.now, one.sequence)
            elif not loses(index):
                self.receiver.accept(self.now, one.sequences, 100)
        if self.receiver.deadline != NEVER:
            self.sender.handle_report(self.now, self.receiver.report(self.now))
        return sum(isinstance(one, wire.Packets) for one in parsed)


def test_each_lost_packet_is_replaced_once_even_where_sequence_numbers_wrap():
    link = Link(first=wire.SEQUENCE_SPACE - 190)
    link.send(20)
    assert link.round(loses=lambda index: index in (3, 9, 10, 19)) == 20
    assert sum(link.round() for _ in range(10)) == link.stats.lost_packets == 4
    assert link.sender.idle


def test_a_receiver_that_claims_to_lose_everything_draws_a_bounded_amount():
    link = Link()
    link.send(20)
    sent = sum(link.round(loses=lambda _: True) for _ in range(200))
    assert sent == 20 + limits.REPAIRS_PER_PACKET * 20 + 3
    assert link.sender.idle


def test_a_steady_loss_is_made_up_for_in_advance_with_little_waste():
    link, draw = Link(), random.Random(1).random
    at_once = later = 0
    for _ in range(100):
        link.send(64)
        at_once += link.round(loses=lambda _: draw() < 0.2)
        while not link.sender.idle:
            later += link.round(loses=lambda _: draw() < 0.2)
    arrived = at_once + later - link.stats.lost_packets
    assert 6400 <= arrived < 6400 * 1.03
    assert later < 0.07 * at_once


def test_a_late_report_does_not_pass_for_loss():
    link = Link()
    link.send(1)
    link.round()
    link.send(2 * limits.REPORT_PACKETS)
    assert link.round() == 2 * limits.REPORT_PACKETS
    assert not link.stats.lost_packets


def test_a_closed_window_opens_when_the_neighbour_is_gone():
    link = Link()
    link.send(1)
    link.receiver.block(link.now, True)
    link.round()
    link.send(5)
    assert link.round() == 0

    now, sent = link.now, 0
    while not sent:
        now = max(now, link.sender.deadline)
        assert now < link.now + 2
        sent = sum(len(batch) for batch in link.sender.poll(now) if batch[0, 2] == GROUP.kind)
    assert sent == 5


def test_duplicates_are_dropped_and_a_restarted_sender_is_not():
    receiver = LinkReceiver(bytes(8), 0.01, 1 << 20)
    assert receiver.accept(0, [5000, 5002], 100) is None
    assert receiver.accept(0, [5000, 5001, 5002, 5003], 100) == [1, 3]
    assert receiver.accept(0, [17, 18], 100) is None
    assert receiver.report(0)[1:4] == (18, 2, 0)


def test_a_closed_window_lets_control_messages_pass_one_at_a_time():
    link = Link()
    link.send(1)
    link.receiver.block(link.now, True)
    link.round()
    link.send(5)
    for _ in range(3):
        link.sender.send(source(GROUP._replace(kind=wire.Kind.SHORT_DOWN)), 1)
    sent = [link.round() for _ in range(30)]
    assert sum(sent) == 3 and max(sent) == 1


def test_a_group_that_is_still_coming_in_gets_no_proactive_repair():
    """It would carry no new rank, and yet use up the receiver's quota."""
    link, draw = Link(), random.Random(1).random
    for _ in range(20):
        link.send(64)
        while not link.sender.idle:
            link.round(loses=lambda _: draw() < 0.2)
    job = Job(source(), OWN_PARTS, total=64)
    link.sender.deliver(job, 32)
    assert link.round() == 32
    link.sender.deliver(job, 64)
    assert link.round() > 32
