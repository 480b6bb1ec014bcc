"""Small packets through the real binary, from an endless capture into a null port."""

import time

from bench import capture, ratewall, testpmd
from bench.harness import BenchError, Comparison, Context, alternate
from bench.ratewall import Snapshot

FLOW_COUNTS = (1_000, 100_000)
WARM_UP_SECONDS = 1
# Beside those that hold the capture; about as many as ratewall gives itself.
SPARE_MBUFS = 9_216

LEVELS = ("global", "client", "service.bench")
# Armed at every level, and too high to refuse anything.
POLICY = f"""
[global]
max_connections = 10_000_000
connections_per_second = 10_000_000
bandwidth_kbps = 99_000_000

[client]
max_connections = 1_000
connections_per_second = 1_000
bandwidth_kbps = 1_000_000

[[service]]
name = "bench"
address = "{capture.SERVER}"
port = {capture.SERVER_PORT}
protocol = "udp"
max_connections = 10_000_000
connections_per_second = 10_000_000
bandwidth_kbps = 99_000_000
"""


def run(context: Context) -> list[Comparison]:
    """64-byte packets under limits at three levels, beside dpdk-testpmd (macswap)"""
    return [_compare(context, flows) for flows in FLOW_COUNTS]


def _compare(context: Context, flows: int) -> Comparison:
    path = context.scratch / f"{flows}.pcap"
    capture.write_udp_flows(path, flows)
    ports = (f"net_pcap0,rx_pcap={path},infinite_rx=1", "net_null0,no-rx=1")
    subject, peer = alternate(
        context.runs,
        {
            "ratewall": lambda: _ratewall_mpps(context, ports, flows),
            "testpmd": lambda: testpmd.macswap_mpps(
                context, ports, flows + SPARE_MBUFS
            ),
        },
    )
    return Comparison(f"{flows:,} flows", "Mpps", subject, peer)


def _ratewall_mpps(context: Context, ports: tuple[str, str], flows: int) -> float:
    with ratewall.running(context, ports, POLICY) as running:
        time.sleep(WARM_UP_SECONDS)
        first = running.snapshot()
        time.sleep(context.seconds)
        last = running.snapshot()
    _check_limits_counted(last, flows)
    sent: int = last.stats["packets"]["sent"] - first.stats["packets"]["sent"]
    return sent / (last.seconds - first.seconds) / 1e6


def _check_limits_counted(snapshot: Snapshot, flows: int) -> None:
    """A rate means nothing unless every flow and every packet went through every limit."""
    stats = snapshot.stats
    if any(stats["packets"]["dropped"].values()):
        raise BenchError(f"ratewall dropped packets: {stats['packets']['dropped']}")
    if stats["connections"]["active"] != flows or stats["tables"]["keys"] < flows:
        raise BenchError(
            f"not all {flows} flows and clients were tracked: {stats['tables']}"
        )
    limits = {limit["name"]: limit for limit in stats["limits"]}
    expected = {
        "max_connections": flows,
        "connections_per_second": flows,
        "bandwidth_kbps": stats["packets"]["sent"],
    }
    for level in LEVELS:
        for key, least in expected.items():
            limit = limits.get(f"{level}.{key}")
            if limit is None or limit["matched"] < least or limit["exceeded"]:
                raise BenchError(
                    f"{level}.{key} should match {least} and refuse none: {limit}"
                )
