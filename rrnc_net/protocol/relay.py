"""The relay. It holds no key and decodes nothing.

- It admits each upstream's quota of a group, and waits briefly for the other upstreams.
- It then sends random combinations of them all: on each link its quota, but never more packets
  than it holds. An upstream that is late or silent keeps its part of those quotas, or junk that
  came first could use them up.
- Short packets are treated alike in both directions, but sent only up to their rank, unless
  their group is of the largest size.
- It never mixes two groups, and sends nothing unless it has received something.
"""

from math import ceil

from rrnc_net.coding.mixing import Entropy, Recoder
from rrnc_net.field import Matrix
from rrnc_net.network.model import Model, Network
from rrnc_net.protocol.admission import Admission, Arrivals
from rrnc_net.protocol.fanout import Fanout
from rrnc_net.protocol.links import DEFAULT_ROOM_BYTES, Links
from rrnc_net.protocol.machine import Batches, Output
from rrnc_net.protocol.waiting import Waiting
from rrnc_net.protocol.wire import Kind, Packets


class Relay:
    def __init__(
        self, network: Network, name: str, entropy: Entropy, room: int = DEFAULT_ROOM_BYTES
    ) -> None:
        self.links = links = Links(network, name, entropy, room)
        self.stats = links.stats
        self._fanout = Fanout(links, links.downstreams)
        kinds = [Kind.LONG]
        self._feeds = dict.fromkeys(links.upstreams, self._fanout)
        if network.model == Model.SHARED_SECRET:
            kinds += [Kind.SHORT_DOWN, Kind.SHORT_UP]
            self._feeds |= dict.fromkeys(links.downstreams, Fanout(links, links.upstreams))
        self._admissions = [Admission(links, kind) for kind in kinds]
        self._waitings = [Waiting(kind, self._admissions[kind]) for kind in kinds]

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        self.links.receive(now, neighbour, batch, self._admit)

    def poll(self, now: float) -> Output:
        links = self.links
        deadlines: list[float] = []
        for admission, waiting in zip(self._admissions, self._waitings, strict=True):
            for arrivals in waiting.ripe(now):
                self._recombine(arrivals)
            admission.sweep(now)
            deadlines += admission.deadline, waiting.deadline
        batches: Batches = []
        links.transmit(now, batches)
        for neighbour, fanout in self._feeds.items():
            inlet = links.inlets[neighbour]
            inlet.hold(now, fanout.congested(neighbour, inlet.holding))
        return Output(batches, [], [], min(links.report(now, batches), *deadlines))

    def _admit(self, now: float, neighbour: str, packets: Packets) -> None:
        kind = packets.group.kind
        arrivals = self._admissions[kind].admit(now, neighbour, packets)
        if self._waitings[kind].arrived(now, neighbour, arrivals):
            self._recombine(arrivals)

    def _recombine(self, arrivals: Arrivals) -> None:
        if not arrivals.fresh:
            return
        supply, links = arrivals.supply, self.links
        group = supply.group
        if not isinstance(supply.mixer, Recoder):
            supply.mixer = Recoder(links.entropy)
        for _, rows in arrivals.take_fresh():
            supply.mixer.add(rows)
        # Promises do not count here: an honest relay that holds only junk so far promises less.
        admitted, expected = sum(arrivals.admitted.values()), sum(arrivals.quotas.values())
        supply.complete = admitted == expected
        is_long, largest = group.kind == Kind.LONG, group.size == links.largest_stage(group.kind)
        worth = admitted - arrivals.forgotten if is_long or largest else supply.mixer.rank()
        quotas = links.quotas_of(group, links.receivers(group.kind))
        due = {}
        for name, quota in quotas.items():
            part = self._round(quota * admitted / expected, quota, largest)
            part -= ceil(quota * arrivals.forgotten / expected)
            if (count := min(worth, part) - arrivals.sent.get(name, 0)) > 0:
                due[name] = count
        coming = sum(arrivals.promised.values()) - admitted if is_long else 0
        for name, count in (self._fanout.trim(supply, due) if is_long else due).items():
            if count:
                sent = arrivals.sent[name] = arrivals.sent.get(name, 0) + count
                total = min(quotas[name], sent + coming)
                links.outlets[name].enqueue(supply, count, total, arrivals.admitted)

    def _round(self, packets: float, quota: int, largest: bool) -> int:
        """Round up. But quotas of one or two would then all go to whatever comes first.

        So in the largest groups, to which the ends turn when smaller ones fail, a link's last
        packet is sometimes kept for those that are yet to come.
        """
        whole, lacking = ceil(packets), quota - packets
        if whole < quota or not lacking or not largest:
            return whole
        return whole - (self.links.entropy(1)[0] < 256 * min(lacking, 0.5))
