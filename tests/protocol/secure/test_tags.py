"""What a tag covers, and the replay window behind it."""

from collections import Counter
from random import Random

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.cmac import CMAC

from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.protocol import wire
from rrnc_net.protocol.secure.keypair import Key, Keypair, PathId
from rrnc_net.protocol.secure.tags import HEADER, INDEX, TAG, Tagger
from tests.attacks.rig import DATA, assert_delivers, both_models, small

PATH, ONE, OTHER = PathId("host", 1), Key(b"abcd", bytes(32)), Key(b"efgh", b"\1" * 32)


def pair():
    return Keypair("b", ONE, OTHER, PATH), Keypair("a", OTHER, ONE, PATH)


def packets(count):
    batch = wire.blank_packets(wire.Group(0, 0, 8, 0, bytes(14), 40, 2), 8, 5, count)
    batch[:, HEADER.size :] = 9
    return batch


@pytest.mark.parametrize("seed", range(8))  # both branches of the subkey
def test_the_tags_of_a_batch_are_the_librarys_cmac(seed):
    key, batch = Random(seed).randbytes(32), packets(7)
    Tagger(key).seal(batch, b"abcd", 1)
    for row in batch:
        cmac = CMAC(AES(key))
        cmac.update(row[: TAG.start].tobytes() + bytes(8) + row[TAG.stop : HEADER.size].tobytes())
        assert row[TAG].tobytes() == Tagger(key).tag(row.tobytes()) == cmac.finalize()[:8]


def test_every_byte_of_a_header_is_covered_and_none_of_a_row():
    sender, receiver = pair()
    batch = sender.seal(packets(HEADER.size + 40))
    batch[np.arange(len(batch)), np.arange(len(batch))] ^= 1
    singly = [receiver.fault(PATH, row.tobytes()) for row in batch]
    assert all(singly[: HEADER.size]) and not any(singly[HEADER.size :])
    drops = Counter()
    assert np.array_equal(receiver.open_packets(batch, drops), batch[HEADER.size :])
    assert drops == {"forged": HEADER.size}


def test_every_byte_of_a_report_is_covered():
    sender, receiver = pair()
    report = wire.encode_report(wire.Report(bytes(8), 9, 1000, 1 << 900, 0.1, 5), 2)
    sealed = sender.seal(wire.as_batch(report))[0]
    assert not receiver.fault(PATH, sealed.tobytes())
    for column in range(len(sealed)):
        altered = sealed.copy()
        altered[column] ^= 0x80
        assert receiver.fault(PATH, altered.tobytes())


def test_a_datagram_cannot_be_reflected():
    sender, _ = pair()
    sealed = sender.seal(packets(1))[0]
    sealed[INDEX] = list(sender.index)
    assert sender.fault(PATH, sealed.tobytes()) == "forged"


def test_each_packet_opens_once_in_any_order_and_forgeries_use_up_no_number():
    (sender, receiver), drops = pair(), Counter()
    batch = sender.seal(packets(30))
    forged = batch.copy()
    forged[:, TAG.start] ^= 1
    assert not len(receiver.open_packets(forged, drops))
    for rows, new in ([*range(10, 20)], 10), ([*range(5, 25)], 10), ([29, 0, 29, 12, 1], 3):
        assert len(receiver.open_packets(batch[rows], drops)) == new
    assert drops == {"forged": 30, "replayed": 12}
    assert receiver.fault(PATH, batch[15].tobytes()) == "replayed"


@both_models
@pytest.mark.parametrize("part", ["row", "header"])
def test_damage_on_a_link_is_corrected_in_rows_and_lost_in_headers(model, part):
    simulation, random = Simulation(small([1], model, version=2), Conditions()), Random(0)

    def damage(sender, _, batch, side):
        if sender == "r1" and batch[0, 2] == wire.Kind.LONG:
            for datagram in batch:
                if part == "row" or random.random() < 0.2:
                    datagram[-7 if part == "row" else HEADER.size - 9] ^= random.randrange(1, 256)
        return True

    simulation.taps.append(damage)
    assert_delivers(simulation, DATA)
    link = simulation.machines["sink"].stats.links["r1"]
    if part == "row":
        assert link.polluted_packets == link.checked_packets > 0 == link.drops["forged"]
    else:
        assert link.drops["forged"] > 0 == link.polluted_packets
