"""A TUN device that gives back each packet after a fixed time, for kernels without netem.

Usage: python -m benchmarks.network.delay_line DEVICE SECONDS
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_PACKET_BYTES = 9216
_TICK = 0.001  # waking for each packet would take the CPU from the daemons


def main(device: str, seconds: float) -> None:
    tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", device.encode(), _IFF_TUN | _IFF_NO_PI))
    print("ready", flush=True)
    held: deque[tuple[float, bytes]] = deque()
    while True:
        if held:
            time.sleep(_TICK)
        else:
            select.select([tun], [], [])
        now = time.monotonic()
        with suppress(BlockingIOError):
            while True:
                held.append((now + seconds, os.read(tun, _PACKET_BYTES)))
        while held and held[0][0] <= now + _TICK:  # it waited up to a tick to be read
            os.write(tun, held.popleft()[1])


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
