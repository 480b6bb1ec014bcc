"""A program that sends numbered UDP packets at a steady rate: ADDRESS PORT RATE SECONDS BURST.

It has the kernel split each write into BURST packets. A system call for every packet, as in
sockperf, cannot reach half of what the wall forwards.
"""

import socket
import struct
import sys
import time

# Makes a frame of 64 bytes with its check sequence.
_PAYLOAD = "Q10x"
_UDP_SEGMENT = 103


def send(address: str, port: int, rate: int, seconds: int, packets: int) -> None:
    burst = struct.Struct("!" + _PAYLOAD * packets)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        if packets > 1:
            sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, burst.size // packets)
        sender.connect((address, port))
        number, interval, turn = 0, packets / rate, time.monotonic()
        end = turn + seconds
        while (now := time.monotonic()) < end:
            if now >= turn:
                sender.send(burst.pack(*range(number, number + packets)))
                number += packets
                # Catching up after a stall would be a flood, and no longer the stated load.
                turn = max(turn + interval, now)


if __name__ == "__main__":
    send(sys.argv[1], *map(int, sys.argv[2:]))
