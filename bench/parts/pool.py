"""Forwarding through a pool: in the real binary, and on in-memory ports, where no driver dilutes its cost."""

import time
from collections.abc import Callable
from functools import partial

from bench import capture, policies, ratewall
from bench.harness import BenchError, Comparison, Context, alternate
from bench.memory import Load, Stats, measure
from bench.parts.forwarding import FLOW_COUNTS, WARM_UP_SECONDS

SERVERS = [f"192.0.2.{host}" for host in range(101, 109)]
# The in-memory servers reply from this port.
SERVER_PORT = 8081
IN_MEMORY = {
    "UDP one way, 100,000 flows": ("udp", 100_000),
    "TCP both ways, 1,000 flows": ("established", 1_000),
    "TCP both ways, 100,000 flows": ("established", 100_000),
    "new connections": ("connections", 100_000),
}
_SERVICE = f"{policies.SERVER}:{policies.PLAIN_PORT}"
_ENDPOINTS = [f"{address}:{SERVER_PORT}" for address in SERVERS]
# Servers in a capture speak only at the start, so they must not be asked again.
_POOL = "health = { check = 'link', interval = '1h', timeout = '1h' }\n" + "".join(
    f"[[service.server]]\naddress = '{address}'\nport = {SERVER_PORT}\nmax_connections = 1_000_000\n"
    for address in SERVERS
)


def run(context: Context) -> list[Comparison]:
    """forwarding to a pool of 8 servers, beside forwarding with no pool"""

    def compare(case: str, rate: Callable[[bool], float]) -> Comparison:
        series = alternate(context.runs, {"pool": partial(rate, True), "no pool": partial(rate, False)})
        return Comparison(case, "Mpps", *series)

    return [
        *(
            compare(f"real binary, UDP, {flows:,} flows", partial(_binary_mpps, context, flows))
            for flows in FLOW_COUNTS
        ),
        *(compare(f"in memory, {case}", partial(_memory_mpps, context, *load)) for case, load in IN_MEMORY.items()),
    ]


def _policy(protocol: str, pooled: bool) -> str:
    policy = policies.three_levels(protocol)
    return f"address = '192.0.2.250/24'\n{policy}{_POOL}" if pooled else policy


def _binary_mpps(context: Context, flows: int, pooled: bool) -> float:
    clients, servers = context.scratch / "clients.pcap", context.scratch / "servers.pcap"
    capture.write_flows(clients, capture.Traffic(flows))
    # Only what is heard after a check has begun counts, so they go on for some milliseconds.
    capture.write_announcements(servers, SERVERS * 10_000)
    # With no file to write to, a pcap port frees what it is sent.
    ports = (f"net_pcap0,rx_pcap={clients},infinite_rx=1", f"net_pcap1,rx_pcap={servers}")
    with ratewall.running(context, ports, _policy("udp", pooled)) as running:
        time.sleep(WARM_UP_SECONDS)
        first = running.snapshot()
        time.sleep(context.seconds)
        last = running.snapshot()
    # What came before the servers were found was dropped, and is not part of the measurement.
    for reason, count in first.stats["packets"]["dropped"].items():
        last.stats["packets"]["dropped"][reason] -= count
    policies.check_three_levels(last.stats, flows)
    flows_by_server = {each["endpoint"]: each["active"] for each in last.stats["services"][0].get("servers", [])}
    _check_shares(flows_by_server, _ENDPOINTS if pooled else [])
    sent: int = last.stats["packets"]["sent"] - first.stats["packets"]["sent"]
    return sent / (last.seconds - first.seconds) / 1e6


def _memory_mpps(context: Context, traffic: str, flows: int, pooled: bool) -> float:
    def check(stats: Stats) -> None:
        # The servers' ARP replies end at the box.
        stats["packets"]["dropped"].pop("answered", None)
        policies.check_three_levels(stats, flows)
        if stats["connections"]["adopted"]:
            raise BenchError(f"replies did not find their flows: {stats['connections']}")

    policy = _policy("udp" if traffic == "udp" else "tcp", pooled)
    result = measure(context, Load(traffic, flows, policy, check, hosts=True))
    # A sampled frame with a wrong checksum or link address is counted under a name of its own, and so fails these.
    _check_shares(result.samples["inside"], _ENDPOINTS if pooled else [_SERVICE])
    _check_shares(result.samples["outside"], [] if traffic == "udp" else [_SERVICE])
    return 1e3 / result.ns_per_packet


def _check_shares(counts: dict[str, int], endpoints: list[str]) -> None:
    """Only `endpoints` are named, and each has over half of an even share."""
    if set(counts) != set(endpoints) or any(2 * len(counts) * n <= sum(counts.values()) for n in counts.values()):
        raise BenchError(f"the traffic should be spread over {endpoints}, but was {counts}")
