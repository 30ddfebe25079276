from random import Random

import numpy as np
import pytest

from rrnc_net import limits
from rrnc_net.network.model import Model
from rrnc_net.protocol import wire
from rrnc_net.protocol.groups.admission import Admission
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.wire import Group, Kind, Packets, PeerError
from tests.attacks.rig import small

GROUP = Group(Kind.LONG, 0, 8, 0, bytes(14), 480)  # four packets from each of r1 and r2


@pytest.fixture
def links():
    return FlowLinks(Links(small([2, 1], Model.SHARED_SECRET), "r3", Random(0).randbytes))


@pytest.fixture
def admission(links, monkeypatch):
    monkeypatch.setattr(limits, "UPSTREAM_BYTES", 100_000)
    return Admission(links, Kind.LONG)


def packets(count, group=GROUP, total=0):
    return Packets(group, total, [], np.ones((count, group.width), np.uint8))


def flood(admission, sender):
    for number in range(1, 100):
        admission.admit(0, sender, packets(1, GROUP._replace(name=number.to_bytes(14))))


def test_each_upstream_has_its_own_quota_however_it_splits_it(admission, links):
    admission.admit(0, "r1", packets(3))
    admission.admit(0, "r1", packets(3))
    with pytest.raises(PeerError, match="over-quota"):
        admission.admit(0, "r1", packets(1))
    arrivals = admission.admit(0, "r2", packets(9))
    assert [(name, len(rows)) for name, rows in arrivals.fresh] == [("r1", 3), ("r1", 1), ("r2", 4)]
    assert [links.stats.links[name].drops["over-quota"] for name in ("r1", "r2")] == [2, 5]


def test_a_promise_counts_only_up_to_the_quota(admission):
    assert admission.admit(0, "r1", packets(1, total=60_000)).promised == {"r1": 4}


def test_a_group_in_which_the_sender_has_no_quota_leaves_no_state(links, admission):
    (name,) = {"r1", "r2"} - set(links.plan.quotas_of(GROUP._replace(size=1), ("r1", "r2")))
    with pytest.raises(PeerError, match="over-quota"):
        admission.admit(0, name, packets(1, GROUP._replace(size=1)))
    assert not len(admission)


def test_admitted_rows_are_no_view_of_the_receive_buffer(admission):
    arriving = packets(2)
    arrivals = admission.admit(0, "r1", arriving)
    arriving.rows[:] = 0
    assert arrivals.fresh[0][1].all()


def test_a_flood_pushes_out_only_groups_that_nobody_else_has_sent_to(admission):
    admission.admit(0, "r1", packets(1))
    shared = admission.admit(0, "r2", packets(1))
    flood(admission, "r1")
    assert shared in list(admission) and len(shared.fresh) == 2 and len(admission) < 30


def test_a_group_that_is_pushed_out_keeps_its_used_quota(admission):
    first = admission.admit(0, "r1", packets(3))
    flood(admission, "r1")
    assert first not in list(admission) and not first.fresh
    assert len(admission.admit(0, "r1", packets(4)).fresh[0][1]) == 1
    assert len(admission.admit(0, "r2", packets(4)).fresh[1][1]) == 4


def test_groups_expire(admission):
    admission.admit(0, "r1", packets(1))
    admission.sweep(limits.GROUP_SECONDS - 0.1)
    assert len(admission) == 1
    admission.sweep(limits.GROUP_SECONDS + 2)
    assert not len(admission)


@pytest.mark.parametrize(
    ("sender", "change", "reason"),
    [
        ("r1", {}, None),
        ("sink", {}, "wrong-direction"),
        ("r1", {"kind": Kind.SHORT_UP}, "wrong-direction"),
        ("r1", {"size": 65}, "out-of-range"),
        ("r1", {"kind": Kind.SHORT_DOWN, "size": 33}, "out-of-range"),
        ("r1", {"phase": limits.QUOTA_SLOTS}, "out-of-range"),
        ("r1", {"route": 1}, "out-of-range"),
        ("r1", {"width": 8}, "out-of-range"),
        ("r1", {"width": 481}, "out-of-range"),
    ],
)
def test_a_header_out_of_range_reaches_no_admission(links, sender, change, reason):
    handled, batch = [], wire.blank_packets(GROUP._replace(**change), 1, 0, 1)
    links.on_packets = lambda *arrival: handled.append(arrival)
    links.node.receive(0, sender, batch, links.receive, None)
    assert dict(links.stats.links[sender].drops) == ({reason: 1} if reason else {})
    assert len(handled) == (reason is None)
