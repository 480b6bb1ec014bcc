"""Small packets through the real binary, from an endless capture into a null port."""

import time

from bench import capture, policies, ratewall, testpmd
from bench.harness import Comparison, Context, alternate

FLOW_COUNTS = (1_000, 100_000)
WARM_UP_SECONDS = 1
# Beside those that hold the capture; about as many as ratewall gives itself.
SPARE_MBUFS = 9_216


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
            "testpmd": lambda: testpmd.macswap_mpps(context, ports, flows + SPARE_MBUFS),
        },
    )
    return Comparison(f"{flows:,} flows", "Mpps", subject, peer)


def _ratewall_mpps(context: Context, ports: tuple[str, str], flows: int) -> float:
    with ratewall.running(context, ports, policies.three_levels("udp")) as running:
        time.sleep(WARM_UP_SECONDS)
        first = running.snapshot()
        time.sleep(context.seconds)
        last = running.snapshot()
    policies.check_three_levels(last.stats, flows)
    sent: int = last.stats["packets"]["sent"] - first.stats["packets"]["sent"]
    return sent / (last.seconds - first.seconds) / 1e6
