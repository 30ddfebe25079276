from collections import Counter
from random import Random

import msgpack
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rrnc_net.network.header import HEADERS
from rrnc_net.protocol import wire
from tests.fuzz import targets

repeatable = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
scripts = st.binary(min_size=600, max_size=600)
scalars = st.sampled_from([*targets.EDGES, -1, None, True, 0.5, "", "\x1b[2J"])
scalars |= st.binary(max_size=20) | st.sampled_from([bytes(12), bytes(16)])
fields = st.lists(
    scalars | st.lists(scalars | st.lists(scalars, max_size=5), max_size=2), max_size=9
)


@settings(repeatable, max_examples=500)
@given(st.binary(max_size=200))
def test_any_bytes_raise_only_the_peers_error(data):
    targets.parsers(data)


@settings(repeatable, max_examples=500)
@given(st.sampled_from([[], [1], [2]]), st.integers(0, 19), fields)
def test_any_array_raises_only_the_peers_error(version, kind, rest):
    targets.parsers(msgpack.packb([*version, kind, *rest]))


@settings(repeatable, max_examples=500)
@given(
    st.integers(1, 2),
    st.integers(1, 3),
    st.dictionaries(st.integers(0, 83), st.integers(0, 255), max_size=3),
)
def test_altered_coded_packets_are_read_or_refused(version, count, changes):
    group = wire.Group(0, 0, 8, 0, bytes(wire.NAME_BYTES), 46, version)
    batch = wire.blank_packets(group, 8, 5, count)
    batch[:, -group.width :] = 0
    for column, value in changes.items():
        batch[-1, column] = value
    accepted = targets.parsers(batch.tobytes())
    assert accepted or min(changes) < HEADERS[version].size


@settings(repeatable, max_examples=50)
@given(scripts)
def test_no_neighbour_crashes_a_node_or_stops_the_file(script):
    targets.neighbour(script)


@settings(repeatable, max_examples=50)
@given(scripts)
def test_no_tagged_nonsense_crashes_a_guard_or_stops_the_file(script):
    targets.guard(script)


@settings(repeatable, max_examples=80)
@given(scripts)
def test_no_senseless_message_crashes_an_end_or_stops_another_sink(script):
    targets.insider(script)


@settings(repeatable, max_examples=12)
@given(scripts)
def test_no_signed_nonsense_crashes_a_node_or_stops_the_file(script):
    targets.witness(script)


def test_the_scripts_reach_the_checks_that_they_are_meant_to_try():
    samples = [Random(seed).randbytes(600) for seed in range(12)]
    drops = sum(map(targets.neighbour, samples), Counter())
    assert {"malformed", "out-of-range", "over-quota", "stale-report", "wrong-key"} <= drops.keys()
    drops = sum(map(targets.guard, [*samples, *(one[::-1] for one in samples)]), Counter())
    assert {"malformed", "replayed", "out-of-range", "unknown-key", "forged"} <= drops.keys()
    drops = sum(map(targets.witness, samples), Counter())
    assert {"malformed", "wrong-direction", "stale-session", "junk"} <= drops.keys()
    assert len(set(map(targets.insider, [*samples, *(one[::-1] for one in samples)]))) > 2
