import asyncio
import random

PATIENCE = 90  # seconds; only a failing test waits so long


def noise(size):
    return random.Random(size).randbytes(size)


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.01)


async def next_delivery(sink):
    return await asyncio.wait_for(anext(sink), PATIENCE)


def at_sink(sink, count):
    return sum(getattr(link, count) for link in sink.counts().links.values())
