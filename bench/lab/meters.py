"""Connection and bandwidth meters for every client, too high to refuse: in ratewall and in nftables."""

import json

from bench.harness import BenchError
from bench.lab import wires
from bench.lab.network import CLIENT, SERVER, Lab
from bench.ratewall import Ratewall

CONNECTIONS_PER_SECOND = 1_000_000
_MEGABYTES_PER_SECOND = 1_000


def policy(connections_per_second: int = CONNECTIONS_PER_SECOND) -> str:
    return f"""
[options]
http_ports = []
bandwidth = "police"
[client]
connections_per_second = {connections_per_second}
bandwidth_kbps = {8_000 * _MEGABYTES_PER_SECOND}
"""


def check_ratewall(running: Ratewall, connections: int, packets: int, clients: int) -> None:
    stats = running.snapshot().stats
    wires.check_counted(stats, {"client.connections_per_second": connections, "client.bandwidth_kbps": packets})
    if stats["tables"]["keys"] < clients:
        raise BenchError(f"ratewall should meter {clients} clients: {stats['tables']}")


def arm_nftables(lab: Lab) -> None:
    """Makes the wall a router, whose work receive packet steering moves to the worker core."""
    lab.address_the_wall()
    words, bit = divmod(lab.context.machine.worker_core, 32)
    mask = f"{1 << bit:x}" + ",00000000" * words
    lab.wall.shell(f"""
        echo 1 >/proc/sys/net/ipv4/ip_forward
        for steering in /sys/class/net/*side/queues/rx-*/rps_cpus; do echo {mask} >"$steering"; done""")
    refuse = 'counter name "refused" drop'
    bandwidth = f"limit rate over {_MEGABYTES_PER_SECOND} mbytes/second"
    openings = f"limit rate over {CONNECTIONS_PER_SECOND}/second burst {CONNECTIONS_PER_SECOND} packets"
    meter = "type ipv4_addr; size 65535; flags dynamic, timeout; timeout 5m;"
    # `ct state new` would hold for every packet of an unanswered flow; only the first is unconfirmed.
    rules = f"""
        table ip wall {{
            counter refused {{}}
            counter opened {{}}
            counter passed {{}}
            set openings {{ {meter} }}
            set up {{ {meter} }}
            set down {{ {meter} }}
            chain opening {{
                update @openings {{ ip saddr {openings} }} {refuse}
                counter name "opened"
            }}
            chain through {{
                type filter hook forward priority filter;
                ct status & confirmed == 0 jump opening
                iif {CLIENT.wall_interface} update @up {{ ip saddr {bandwidth} }} {refuse}
                iif {SERVER.wall_interface} update @down {{ ip daddr {bandwidth} }} {refuse}
                counter name "passed"
            }}
        }}\n"""
    lab.wall.run("nft", "-f", "-", stdin=rules)


def check_nftables(lab: Lab, connections: int, packets: int, clients: int) -> None:
    listing = json.loads(lab.wall.run("nft", "--json", "list", "table", "ip", "wall"))["nftables"]
    counted = {each["counter"]["name"]: each["counter"]["packets"] for each in listing if "counter" in each}
    metered = {each["set"]["name"]: len(each["set"].get("elem", [])) for each in listing if "set" in each}
    if counted["refused"] or counted["opened"] < connections or counted["passed"] < packets:
        raise BenchError(f"nftables should pass {connections} connections and {packets} packets: {counted}")
    if min(metered["openings"], metered["up"]) < clients:
        raise BenchError(f"nftables should meter {clients} clients: {metered}")
