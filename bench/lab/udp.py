"""UDP from the client to a server that only counts it."""

import time
from dataclasses import dataclass

from bench import testpmd
from bench.lab.network import CLIENT, SERVER, Lab

PORT = 5000
# testpmd varies one byte of the source address.
FLOOD_CLIENTS = 256
_WARM_UP_SECONDS = 0.3
_MBUFS = 16_384


@dataclass(frozen=True)
class Flood:
    packets: int
    offered_per_second: float
    delivered_per_second: float


def discard_at_server(lab: Lab) -> None:
    """Wakes no process, and sends no ICMP errors back."""
    chain = f"type filter hook prerouting priority raw; udp dport {PORT} drop;"
    lab.server.run("nft", f"table ip sink {{ chain early {{ {chain} }}; }}")


def flood(lab: Lab) -> Flood:
    """64-byte packets, as fast as testpmd can send them from the control core."""
    discard_at_server(lab)
    context = lab.context
    command = testpmd.command(context, ["net_af_xdp0,iface=eth0"], _MBUFS, "txonly", context.machine.control_core)
    command += ["--txonly-multi-flow", f"--tx-ip={CLIENT.address},{SERVER.address}", f"--tx-udp={PORT}"]
    with lab.client.spawn(*command, "--txpkts=60", f"--eth-peer=0,{SERVER.mac}") as child:
        child.wait_until(lambda: testpmd.is_forwarding(child))
        time.sleep(_WARM_UP_SECONDS)
        start, sent, received = time.monotonic(), lab.client.packets("tx"), lab.server.packets("rx")
        time.sleep(context.seconds)
        seconds = time.monotonic() - start
        sent, received = lab.client.packets("tx") - sent, lab.server.packets("rx") - received
    return Flood(received, sent / seconds, received / seconds)
