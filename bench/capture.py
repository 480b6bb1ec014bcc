"""Generated captures."""

import random
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

SERVER = IPv4Address("192.0.2.10")
IPV6_SERVER = IPv6Address("2001:db8::10")
SERVER_PORT = 5000
FRAME_BYTES = 64

# 198.18.0.0/15 is set aside for benchmarks, and holds 131,072 clients. So is 2001:2::/48, but it has too few /64s.
_FIRST_CLIENT = IPv4Address("198.18.0.0")
_FIRST_IPV6_CLIENT = IPv6Address("2001:db8:100::1")
_MACS = bytes.fromhex("020000000002 020000000001")
_TAG = bytes.fromhex("8100 0007")
_TCP = 6
_UDP = 17


@dataclass(frozen=True)
class Traffic:
    """One packet from each client: a datagram, or a SYN."""

    flows: int = 100_000
    is_tagged: bool = False
    is_ipv6: bool = False
    is_syn: bool = False


def client(number: int) -> IPv4Address:
    return _FIRST_CLIENT + number


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - int.from_bytes(data, "big") % 0xFFFF).to_bytes(2, "big")


def _frame(traffic: Traffic, number: int, port: int) -> bytes:
    link = _MACS + (_TAG if traffic.is_tagged else b"") + (b"\x86\xdd" if traffic.is_ipv6 else b"\x08\x00")
    length = FRAME_BYTES - len(link) - (40 if traffic.is_ipv6 else 20)
    protocol = _TCP if traffic.is_syn else _UDP
    if traffic.is_syn:
        length = 20
        before, after = struct.pack("!HHIIBBH", port, SERVER_PORT, number, 0, 5 << 4, 2, 65535), bytes(2)
    else:
        before, after = struct.pack("!HHH", port, SERVER_PORT, length), b""
    if traffic.is_ipv6:
        addresses = (_FIRST_IPV6_CLIENT + (number << 64)).packed + IPV6_SERVER.packed
        ip = struct.pack("!IHBB", 6 << 28, length, protocol, 64) + addresses
    else:
        addresses = client(number).packed + SERVER.packed
        start = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, 0x4000, 64, protocol)
        ip = start + _checksum(start + addresses) + addresses
    checksum = _checksum(addresses + struct.pack("!HH", protocol, length) + before)
    return (link + ip + before + checksum + after).ljust(FRAME_BYTES, b"\0")


def _write(path: Path, frames: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for frame in frames:
            file.write(struct.pack("<IIII", 0, 0, len(frame), len(frame)) + frame)


def write_flows(path: Path, traffic: Traffic) -> None:
    """In an order of addresses that no prefetcher can guess."""
    chance = random.Random(traffic.flows)
    numbers = chance.sample(range(traffic.flows), traffic.flows)
    _write(path, (_frame(traffic, number, chance.randrange(1024, 65536)) for number in numbers))


def write_announcements(path: Path, hosts: Iterable[str]) -> None:
    """A gratuitous ARP from each host."""

    def announcement(address: bytes) -> bytes:
        link = bytes([2, 0]) + address
        return b"\xff" * 6 + link + bytes.fromhex("0806 0001 0800 06 04 0001") + link + address + bytes(6) + address

    _write(path, (announcement(IPv4Address(host).packed) for host in hosts))
