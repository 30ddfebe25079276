"""Ways in which one neighbour could turn a node's waiting and pacing against the others."""

from random import Random

from rrnc_net import attacks, limits
from rrnc_net.lab.simulator import Simulation
from rrnc_net.network.header import HEADERS
from rrnc_net.network.shapes import from_links
from rrnc_net.protocol import wire
from rrnc_net.protocol.groups.hold_timer import AT_A_RELAY
from rrnc_net.protocol.wire import Group, Kind
from rrnc_net.protocol.wire.messages import Status

MBIT = 1_000_000
DATA = Random(1).randbytes(200_000)


def network(links, generation_size=8, fast=()):
    ends = [link.split(">") for link in links.split()]
    rated = [(a, b, 3 * MBIT if a in fast else MBIT) for a, b in ends]
    return from_links(rated, mtu=576, generation_size=generation_size)


def give(simulation, sender, receiver, group, total, count=1):
    batch = simulation.machines[sender].links.senders[receiver].stamp(group, total, count)
    batch[:, HEADERS[1].size :] = 7
    simulation.machines[receiver].handle_batch(simulation.now, sender, batch)


def invented(number, size=40):
    return Group(Kind.LONG, 0, size, 0, number.to_bytes(wire.NAME_BYTES), 400)


def test_packets_that_evict_their_own_group_are_dropped():
    simulation = Simulation(network("s>a a>b b>t"))
    each = limits.UPSTREAM_BYTES // limits.UPSTREAM_GROUPS + 400
    for number in range(limits.UPSTREAM_BYTES // each):
        give(simulation, "a", "b", invented(number), 1)
    drops = simulation.machines["b"].stats.links["a"].drops
    assert not drops
    give(simulation, "a", "b", invented(0), 40, count=20)
    assert drops["over-quota"] == 20


def test_invented_groups_do_not_shorten_the_wait_for_a_busy_upstream():
    malice = {"a": attacks.find("invent")}
    simulation = Simulation(network("s>a s>b a>m b>m m>t", fast="m"), attacks=malice)
    simulation.stream()
    simulation.advance(4)
    assert malice["a"].counts["added"] > 1000
    timer = simulation.machines["m"].user._timers[Kind.LONG]
    assert timer._upstreams["b"].allowance >= AT_A_RELAY.initial_seconds


def test_a_sink_that_closes_its_links_window_does_not_stop_another():
    simulation = Simulation(network("s>A s>B"), timeout=10)
    run, sink = simulation.send(DATA), simulation.machines["B"]
    tell = sink.user._tell

    def acknowledge_everything(now, transfer, message, spread=None):
        if isinstance(message, Status):
            message = message._replace(base=1 << 30, limit=1 << 31, decoded=b"", needs=[])
        tell(now, transfer, message, spread)

    simulation.advance(0.5)
    sink.user._tell = acknowledge_everything
    sink.links.receivers["s"].block(simulation.now, True)
    simulation.poll("B")
    simulation.advance(0.2)
    assert simulation.machines["s"].links.senders["B"].lanes.blocked
    simulation.advance(9, until=lambda: "A" in run.verdicts)
    assert run.verdicts == {"A": None}


def test_forged_stages_that_never_end_do_not_silence_a_sinks_needs():
    links = "s>a s>b s>c a>m b>m c>m m>A m>B s>x x>B"
    malice = {"a": attacks.find("pollute"), "x": attacks.find("drop")}
    simulation = Simulation(network(links, 32, fast="m"), timeout=6, attacks=malice)
    run, stages = simulation.send(DATA), iter(range(1000, 60000))
    sink = simulation.machines["B"]

    def forge():  # with the transfer key, which the other sink has
        simulation.at(simulation.now + 0.02, forge)
        if window := sink.user._transfer and sink.user._transfer.window:
            unnamed = Group(Kind.LONG, 1, 32, 0, b"", 40)
            group = window._keys.name_stage(window.base, next(stages), unnamed)
            give(simulation, "x", "B", group, 32)
            simulation.poll("B")

    forge()
    simulation.advance(15, until=lambda: "B" in run.verdicts)
    assert run.verdicts["B"] is None
    assert sink.stats.links["x"].drops["out-of-range"] and sink.stats.max_error_rank
