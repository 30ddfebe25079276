import asyncio
import os
import random

from rrnc_net.protocol.crypto.identity import Identity, public_bytes

DEADLINE_SECONDS = 90  # only a failing test waits so long


def noise(size):
    return random.Random(size).randbytes(size)


def with_identities(network, behind_nat=()):
    """The network in version 2, and its identities by name."""
    own = {name: Identity(os.urandom(32)) for name in network.nodes}
    nowhere = dict.fromkeys(behind_nat)
    network = network.with_public_keys({name: public_bytes(one) for name, one in own.items()})
    return network.with_addresses(nowhere, nowhere), own


async def until(condition):
    async with asyncio.timeout(DEADLINE_SECONDS):
        while not condition():
            await asyncio.sleep(0.01)


async def next_delivery(sink):
    return await asyncio.wait_for(anext(sink), DEADLINE_SECONDS)


def at_sink(sink, count):
    return sum(getattr(link, count) for link in sink.counts().links.values())
