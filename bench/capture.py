"""Generated captures."""

import random
import struct
from collections.abc import Iterable
from ipaddress import IPv4Address
from pathlib import Path

SERVER = IPv4Address("192.0.2.10")
SERVER_PORT = 5000
FRAME_BYTES = 64

# 198.18.0.0/15 is set aside for benchmarks, and holds 131,072 clients.
_FIRST_CLIENT = IPv4Address("198.18.0.0")
_ETHERNET = bytes.fromhex("020000000002 020000000001 0800")
_UDP = 17


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - int.from_bytes(data, "big") % 0xFFFF).to_bytes(2, "big")


def _datagram(client: IPv4Address, port: int) -> bytes:
    ip_length = FRAME_BYTES - len(_ETHERNET)
    udp_length = ip_length - 20
    addresses = client.packed + SERVER.packed
    ip = struct.pack("!BBHHHBB", 0x45, 0, ip_length, 0, 0x4000, 64, _UDP)
    udp = struct.pack("!HHH", port, SERVER_PORT, udp_length)
    pseudo_header = addresses + struct.pack("!HH", _UDP, udp_length)
    headers = ip + _checksum(ip + addresses) + addresses + udp + _checksum(pseudo_header + udp)
    return (_ETHERNET + headers).ljust(FRAME_BYTES, b"\0")


def _write(path: Path, frames: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for frame in frames:
            file.write(struct.pack("<IIII", 0, 0, len(frame), len(frame)) + frame)


def write_udp_flows(path: Path, flows: int) -> None:
    """One datagram from each of `flows` clients, in an order that no prefetcher can guess."""
    chance = random.Random(flows)
    numbers = chance.sample(range(flows), flows)
    _write(path, (_datagram(_FIRST_CLIENT + number, chance.randrange(1024, 65536)) for number in numbers))


def write_announcements(path: Path, hosts: Iterable[str]) -> None:
    """A gratuitous ARP from each host."""

    def announcement(address: bytes) -> bytes:
        link = bytes([2, 0]) + address
        return b"\xff" * 6 + link + bytes.fromhex("0806 0001 0800 06 04 0001") + link + address + bytes(6) + address

    _write(path, (announcement(IPv4Address(host).packed) for host in hosts))
