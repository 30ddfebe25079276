"""How many packets of a group a relay gives each link.

Each gets the part of its quota that the relay has got of its own, and never more than the relay
holds. So an upstream that is late or silent keeps its part, and junk that came first cannot use it
up. Short packets go only up to their rank, unless their group is of the largest size.
"""

from collections.abc import Mapping
from math import ceil

from rrnc_net.coding.mixing import Recoder
from rrnc_net.protocol.groups.admission import Arrivals
from rrnc_net.protocol.groups.fanout import Fanout
from rrnc_net.protocol.groups.policer import Policer
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.wire import Kind


class Allotment:
    def __init__(self, links: FlowLinks, fanout: Fanout) -> None:
        self._links, self._fanout = links, fanout
        self._policer = Policer()

    def totals(
        self, now: float, arrivals: Arrivals, mixer: Recoder, parts: Mapping[str, int]
    ) -> dict[str, int]:
        """For each link, if the upstreams send these parts."""
        group, quotas = arrivals.source.group, arrivals.quotas
        coming, expected = sum(parts.values()), sum(quotas.values())
        is_long = group.kind == Kind.LONG
        largest = group.size == self._links.largest_stage(group.kind)
        worth = coming - arrivals.forgotten if is_long or largest else mixer.rank()
        # An upstream that promised less than its quota was trimmed, and needs none kept for it.
        settled = sum(quotas[name] * part / arrivals.promised[name] for name, part in parts.items())
        due, most = {}, {}
        plan = arrivals.plan
        for name, quota in plan.quotas_of(group, plan.next_hops(group.kind)).items():
            spent = ceil(quota * arrivals.forgotten / expected)
            part = ceil(packets := quota * coming / expected)
            if largest and packets < part == quota:
                part -= self._withholds(arrivals, name, quota - packets)
            due[name] = max(0, min(worth, part - spent))
            free = 0 if largest else min(worth, int(quota * settled / expected) - spent)
            most[name] = max(due[name], free)
        if not is_long or plan.trial:
            return due
        self._share(now, arrivals, parts, due, most)
        return {
            name: min(due[name] * given // of, most[name])
            for name, (given, of) in arrivals.shares.items()
        }

    def _share(
        self,
        now: float,
        arrivals: Arrivals,
        parts: Mapping[str, int],
        due: Mapping[str, int],
        most: Mapping[str, int],
    ) -> None:
        """Police and trim what is newly due. What a late upstream adds is judged by itself."""
        group, shares = arrivals.source.group, arrivals.shares
        begun, more = bool(shares), {}
        for name, count in due.items():
            given, before = shares.get(name, (0, 0))
            if count <= before:
                continue
            shares[name] = given, count
            size = (count - before) * arrivals.source.frame
            if self._policer.allows(now, arrivals.plan, parts, name, size):
                more[name] = count - before
            else:
                self._links.stats.links[name].drops["over-rate"] += count - before
        if more:
            spare = {name: most[name] - due[name] for name in more}
            for name, count in self._fanout.share(now, group, more, spare, parts, begun).items():
                shares[name] = shares[name][0] + count, due[name]

    def _withholds(self, arrivals: Arrivals, name: str, lacking: float) -> bool:
        """Rounded up, quotas of one or two would all go to whatever comes first.

        So in the largest groups, to which the ends turn when smaller ones fail, a link's last
        packet is sometimes kept for those that are yet to come.
        """
        if name not in arrivals.draws:
            arrivals.draws[name] = self._links.entropy(1)[0]
        return arrivals.draws[name] < 256 * min(lacking, 0.5)
