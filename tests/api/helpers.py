import asyncio
import random

DEADLINE_SECONDS = 90  # only a failing test waits so long


def noise(size):
    return random.Random(size).randbytes(size)


async def until(condition):
    async with asyncio.timeout(DEADLINE_SECONDS):
        while not condition():
            await asyncio.sleep(0.01)


async def next_delivery(sink):
    return await asyncio.wait_for(anext(sink), DEADLINE_SECONDS)


def at_sink(sink, count):
    return sum(getattr(link, count) for link in sink.counts().links.values())
