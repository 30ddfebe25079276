"""The relay. It holds no key and decodes nothing.

- It admits each upstream's quota of a group, and waits briefly for the other upstreams.
- It then sends random combinations of them all: on each link its quota, but never more packets
  than it holds. An upstream that is late or silent keeps its part of those quotas, or junk that
  came first could use them up.
- Short packets are treated alike in both directions, but sent only up to their rank, unless
  their group is of the largest size.
- It never mixes two groups, and sends nothing unless it has received something.
"""

from collections.abc import Hashable
from math import ceil

from rrnc_net.coding.mixing import Recoder
from rrnc_net.network.model import Model
from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.groups.fanout import Fanout
from rrnc_net.protocol.groups.hold_timer import HoldTimer
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import Batches, Output
from rrnc_net.protocol.wire import Kind, Packets, PeerError


class Relay:
    def __init__(self, links: Links) -> None:
        self._links, self._plan = links, links.plan
        plan = self._plan
        self._fanout = Fanout(links, plan, plan.downstreams)
        kinds = [Kind.LONG]
        self._feeds = dict.fromkeys(plan.upstreams, self._fanout)
        if links.network.model == Model.SHARED_SECRET:
            kinds += [Kind.SHORT_DOWN, Kind.SHORT_UP]
            self._feeds |= dict.fromkeys(plan.downstreams, Fanout(links, plan, plan.upstreams))
        self._admissions = [Admission(links, plan, kind) for kind in kinds]
        self._timers = [HoldTimer(kind, self._admissions[kind]) for kind in kinds]

    def handle_packets(self, now: float, neighbour: str, packets: Packets) -> None:
        kind = packets.group.kind
        arrivals = self._admissions[kind].admit(now, neighbour, packets)
        if self._timers[kind].arrived(now, neighbour, arrivals):
            self._recombine(arrivals)

    def handle_side(self, now: float, data: bytes, origin: Hashable) -> None:
        raise PeerError("wrong-direction")

    def advance(self, now: float, batches: Batches) -> Output:
        links = self._links
        deadlines: list[float] = []
        for admission, timer in zip(self._admissions, self._timers, strict=True):
            for arrivals in timer.ready(now):
                self._recombine(arrivals)
            admission.sweep(now)
            deadlines += admission.deadline, timer.deadline
        links.transmit(now, batches)
        for neighbour, fanout in self._feeds.items():
            receiver = links.receivers[neighbour]
            receiver.block(now, fanout.congested(neighbour, receiver.blocking))
        return Output(batches, [], [], min(deadlines))

    def _recombine(self, arrivals: Arrivals) -> None:
        if not arrivals.fresh:
            return
        source, links = arrivals.source, self._links
        group = source.group
        if not isinstance(source.mixer, Recoder):
            source.mixer = Recoder(links.entropy)
        for _, rows in arrivals.take_fresh():
            source.mixer.add(rows)
        # Promises do not count here: an honest relay that holds only junk so far promises less.
        admitted, expected = sum(arrivals.admitted.values()), sum(arrivals.quotas.values())
        source.complete = admitted == expected
        is_long, largest = group.kind == Kind.LONG, group.size == links.largest_stage(group.kind)
        worth = admitted - arrivals.forgotten if is_long or largest else source.mixer.rank()
        quotas = self._plan.quotas_of(group, self._plan.next_hops(group.kind))
        due = {}
        for name, quota in quotas.items():
            part = self._round(quota * admitted / expected, quota, largest)
            part -= ceil(quota * arrivals.forgotten / expected)
            if (count := min(worth, part) - arrivals.sent.get(name, 0)) > 0:
                due[name] = count
        coming = sum(arrivals.promised.values()) - admitted if is_long else 0
        for name, count in (self._fanout.trim(source, due) if is_long else due).items():
            if count:
                sent = arrivals.sent[name] = arrivals.sent.get(name, 0) + count
                total = min(quotas[name], sent + coming)
                links.senders[name].enqueue(source, count, total, arrivals.admitted)

    def _round(self, packets: float, quota: int, largest: bool) -> int:
        """Round up. But quotas of one or two would then all go to whatever comes first.

        So in the largest groups, to which the ends turn when smaller ones fail, a link's last
        packet is sometimes kept for those that are yet to come.
        """
        whole, lacking = ceil(packets), quota - packets
        if whole < quota or not lacking or not largest:
            return whole
        return whole - (self._links.entropy(1)[0] < 256 * min(lacking, 0.5))
