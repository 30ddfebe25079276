"""The queues of a relay's upstreams on one link."""

from rrnc_net import limits
from rrnc_net.protocol import wire
from rrnc_net.protocol.link.scheduler import Job, PacketSource, Scheduler
from rrnc_net.protocol.machine import NEVER

BOTH = {"left": 1, "right": 1}


def job(parts, kind=wire.Kind.LONG):
    return Job(PacketSource(wire.Group(kind, 0, 64, 0, bytes(14), 104), object(), NEVER), parts)


def serve(queue):
    chosen = queue.peek(0, only_short=False)
    queue.take(chosen, 1)
    return chosen


def test_an_upstream_that_floods_the_queue_gets_little_more_than_its_share():
    queue = Scheduler({"flooder": 1, "honest": 1})
    refused = sum(not queue.add(job({"flooder": 1}), 1) for _ in range(3000))
    assert refused == 3000 - limits.QUEUED_JOBS
    assert all(queue.add(job({"honest": 1}), 1) for _ in range(100))
    assert 45 <= sum("honest" in serve(queue).parts for _ in range(100)) <= 50


def test_mixed_groups_leave_in_order():
    queue, jobs = Scheduler(BOTH), [job(BOTH) for _ in range(10)]
    for one in jobs:
        queue.add(one, 1)
    assert queue.backlog_of("left") == queue.backlog_of("right") == queue.backlog
    assert [serve(queue) for _ in jobs] == jobs
    assert not queue.backlog and queue.peek(0, only_short=False) is None


def test_a_job_keeps_its_age_when_more_is_ordered():
    queue, old, new = Scheduler(BOTH), job(BOTH), job(BOTH)
    queue.add(old, 1)
    queue.add(new, 5)
    assert [serve(queue), serve(queue)] == [old, new]
    queue.add(old, 1)
    assert serve(queue) is old


def test_a_group_of_the_busier_upstream_alone_is_not_starved():
    queue, lopsided = Scheduler(BOTH), {"left": 9, "right": 1}
    queue.add(job(lopsided), 50)
    queue.add(alone := job({"left": 1}), 1)
    queue.add(job(lopsided), 1000)
    assert alone in [serve(queue) for _ in range(70)]


def test_short_packets_go_first_but_do_not_starve_data():
    queue, data = Scheduler(BOTH), job(BOTH)
    queue.add(data, 1)
    for _ in range(100):
        queue.add(job(BOTH, wire.Kind.SHORT_DOWN), 1)
    assert [serve(queue) for _ in range(30)].index(data) > 0


def test_a_cancelled_job_leaves_no_backlog():
    queue, cancelled, other = Scheduler(BOTH), job(BOTH), job({"right": 1})
    queue.add(cancelled, 7)
    queue.add(other, 1)
    cancelled.source.mixer = None
    assert serve(queue) is other
    assert queue.backlog == queue.backlog_of("left") == queue.backlog_of("right") == 0


def test_an_upstream_is_not_held_to_account_for_ever():
    queue = Scheduler({"small": 0.01, "large": 1})
    queue.add(job({"small": 1, "large": 1}), 50_000)
    for _ in range(50):
        queue.take(queue.peek(0, only_short=False), 1000)
    for name in "small", "large":
        queue.add(job({name: 1}), 10**8)
    turns = []
    for _ in range(2000):
        turns.append(chosen := queue.peek(0, only_short=False))
        queue.take(chosen, 1 if "small" in chosen.parts else 1000)
    # Beyond the one turn in eight that goes to the oldest job.
    assert sum("small" in one.parts for one in turns) > 1000
