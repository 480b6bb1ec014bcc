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

# The range that is set aside for benchmarks is too small for a million clients, and 2001:2::/48 has too few /64s.
_FIRST_CLIENT = IPv4Address("100.64.0.0")
_FIRST_IPV6_CLIENT = IPv6Address("2001:db8:100::1")
_MACS = (bytes.fromhex("020000000001"), bytes.fromhex("020000000002"))
_TAG = bytes.fromhex("8100 0007")
_TCP = 6
_UDP = 17
SYN = 2
ACK = 16


@dataclass(frozen=True)
class Traffic:
    """One packet from each client."""

    flows: int = 100_000
    is_tagged: bool = False
    is_ipv6: bool = False
    # SYN for a bare SYN, ACK for a segment with data, and None for a datagram.
    tcp_flags: int | None = None


def client(number: int) -> IPv4Address:
    return _FIRST_CLIENT + number


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - int.from_bytes(data, "big") % 0xFFFF).to_bytes(2, "big")


def _frame(traffic: Traffic, number: int, port: int, is_reply: bool = False) -> bytes:
    """A reply acknowledges all before the client's segment."""
    order = -1 if is_reply else 1
    link = b"".join(_MACS[::-order]) + (_TAG if traffic.is_tagged else b"")
    link += b"\x86\xdd" if traffic.is_ipv6 else b"\x08\x00"
    length = FRAME_BYTES - len(link) - (40 if traffic.is_ipv6 else 20)
    ports = struct.pack("!HH", *(port, SERVER_PORT)[::order])
    if traffic.tcp_flags is None:
        protocol, before = _UDP, ports + struct.pack("!H", length)
    else:
        length = 20 if traffic.tcp_flags == SYN or is_reply else length
        seq, ack = (number, 0 if traffic.tcp_flags == SYN else 1)[::order]
        protocol, before = _TCP, ports + struct.pack("!IIBBH", seq, ack, 5 << 4, traffic.tcp_flags, 65535)
    if traffic.is_ipv6:
        addresses = b"".join(((_FIRST_IPV6_CLIENT + (number << 64)).packed, IPV6_SERVER.packed)[::order])
        ip = struct.pack("!IHBB", 6 << 28, length, protocol, 64) + addresses
    else:
        addresses = b"".join((client(number).packed, SERVER.packed)[::order])
        start = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, 0x4000, 64, protocol)
        ip = start + _checksum(start + addresses) + addresses
    checksum = _checksum(addresses + struct.pack("!HH", protocol, length) + before)
    return (link + ip + before + checksum).ljust(FRAME_BYTES, b"\0")


def _write(path: Path, frames: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for frame in frames:
            file.write(struct.pack("<IIII", 0, 0, len(frame), len(frame)) + frame)


def _flows(traffic: Traffic) -> list[tuple[int, int]]:
    """Each client's number and port, in an order that no prefetcher can guess."""
    chance = random.Random(traffic.flows)
    return [(number, chance.randrange(1024, 65536)) for number in chance.sample(range(traffic.flows), traffic.flows)]


def write_flows(path: Path, traffic: Traffic) -> None:
    _write(path, (_frame(traffic, *flow) for flow in _flows(traffic)))


def write_replies(path: Path, traffic: Traffic) -> None:
    """The server's side of `write_flows`, in another order."""
    flows = random.Random(0).sample(_flows(traffic), traffic.flows)
    _write(path, (_frame(traffic, *flow, is_reply=True) for flow in flows))


def write_announcements(path: Path, hosts: Iterable[str]) -> None:
    """A gratuitous ARP from each host."""

    def announcement(address: bytes) -> bytes:
        link = bytes([2, 0]) + address
        return b"\xff" * 6 + link + bytes.fromhex("0806 0001 0800 06 04 0001") + link + address + bytes(6) + address

    _write(path, (announcement(IPv4Address(host).packed) for host in hosts))
