"""What the stateless TRex profiles share: UDP from many clients to one server, for the port cabled to `outside`."""

import argparse
from collections.abc import Sequence
from ipaddress import IPv4Network
from typing import Any

from trex.stl import api  # type: ignore[import-not-found]

CLIENTS = IPv4Network("100.64.0.0/10")
SERVER = "198.18.0.1"
# The NIC appends it, so a 64-byte frame is built as 60 bytes.
FRAME_CHECK_SEQUENCE = 4


class Profile:
    """`mix` gives the frames a second of each frame size. Each client has one flow."""

    def __init__(self, mix: dict[int, int], clients: int, order: str = "inc") -> None:
        self.mix, self.clients, self.order = mix, clients, order

    def get_streams(self, tunables: Sequence[str] = (), **_: object) -> list[Any]:
        parser = argparse.ArgumentParser()
        parser.add_argument("--clients", type=int, default=self.clients, help="source addresses (%(default)s)")
        clients = parser.parse_args(tunables).clients
        if not 1 <= clients < CLIENTS.num_addresses:
            parser.error(f"--clients must be from 1 to {CLIENTS.num_addresses - 1}")
        return [self.stream(size, rate, clients) for size, rate in self.mix.items()]

    def stream(self, size: int, rate: int, clients: int) -> Any:
        # No UDP checksum, which would be wrong once the source address changes.
        headers = api.Ether() / api.IP(src=str(CLIENTS[1]), dst=SERVER) / api.UDP(sport=40000, dport=9, chksum=0)
        frame = headers / bytes(size - FRAME_CHECK_SEQUENCE - len(headers))
        vary = api.STLVM()
        vary.var("client", min_value=str(CLIENTS[1]), max_value=str(CLIENTS[clients]), size=4, op=self.order)
        vary.write("client", pkt_offset="IP.src")
        vary.fix_chksum()
        return api.STLStream(packet=api.STLPktBuilder(pkt=frame, vm=vary), mode=api.STLTXCont(pps=rate))
