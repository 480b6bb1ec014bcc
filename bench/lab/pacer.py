"""A program that sends numbered UDP packets at a steady rate: ADDRESS PORT RATE SECONDS.

It has the kernel split each write into a few packets. A system call for every packet, as in
sockperf, cannot reach half of what the wall forwards.
"""

import socket
import struct
import sys
import time

BURST = 8
# Makes a frame of 64 bytes with its check sequence.
_PAYLOAD = "Q10x"
_UDP_SEGMENT = 103


def send(address: str, port: int, rate: int, seconds: int) -> None:
    burst = struct.Struct("!" + _PAYLOAD * BURST)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, burst.size // BURST)
        sender.connect((address, port))
        number, interval, turn = 0, BURST / rate, time.monotonic()
        end = turn + seconds
        while (now := time.monotonic()) < end:
            if now >= turn:
                sender.send(burst.pack(*range(number, number + BURST)))
                number += BURST
                # Catching up after a stall would be a flood, and no longer the stated load.
                turn = max(turn + interval, now)


if __name__ == "__main__":
    send(sys.argv[1], *map(int, sys.argv[2:]))
