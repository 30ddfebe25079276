import asyncio

import pytest

from rrnc_net.daemon import clock
from rrnc_net.daemon.clock import LONGEST_STEP_SECONDS, Clock


class SystemClock:
    def __init__(self):
        self.seconds, self.readings = 1000.0, 0

    def __call__(self):
        self.readings += 1
        return self.seconds

    async def run_for(self, seconds):
        """Let the time pass in steps, with a reading after each."""
        for _ in range(round(seconds / 0.25)):
            self.seconds += 0.25
            before = self.readings
            async with asyncio.timeout(60):
                while self.readings == before:
                    await asyncio.sleep(0.001)


@pytest.fixture
def system(monkeypatch):
    monkeypatch.setattr(clock, "HEARTBEAT_SECONDS", 0.001)
    return SystemClock()


async def test_idle_time_counts_and_a_stop_does_not(system):
    running = Clock(system)
    running.start()
    began_at = running.now()
    await system.run_for(5)
    assert running.now() - began_at == 5
    system.seconds += 33
    assert running.now() - began_at == 5 + LONGEST_STEP_SECONDS
    await system.run_for(2)
    assert running.now() - began_at == 7 + LONGEST_STEP_SECONDS
    running.close()
    readings = system.readings
    await asyncio.sleep(0.02)
    assert system.readings == readings


async def test_a_sleep_outlasts_a_stop(system):
    sleep = asyncio.create_task(Clock(system).sleep(LONGEST_STEP_SECONDS + 1))
    await asyncio.sleep(0)
    system.seconds += 33
    await asyncio.sleep(0.02)
    assert not sleep.done()
    await system.run_for(1)
    await asyncio.wait_for(sleep, 60)
