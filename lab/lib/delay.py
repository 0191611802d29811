"""Carries frames both ways between two tap devices, each half a round trip late.

Usage: delay.py ROUND_TRIP_MS TAP TAP
"""

import collections
import contextlib
import fcntl
import os
import select
import struct
import sys
import time

TUNSETIFF = 0x400454CA
IFF_TAP_NO_PI = 0x1002


def open_tap(name):
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TAP_NO_PI))
    return tap


delay = int(sys.argv[1]) / 2000
near, far = map(open_tap, sys.argv[2:])
in_flight = collections.deque()
while True:
    wait = max(0, in_flight[0][0] - time.monotonic()) if in_flight else None
    for tap in select.select([near, far], [], [], wait)[0]:
        in_flight.append((time.monotonic() + delay, far if tap == near else near, os.read(tap, 65536)))
    while in_flight and in_flight[0][0] <= time.monotonic():
        _, tap, frame = in_flight.popleft()
        with contextlib.suppress(OSError):
            os.write(tap, frame)
