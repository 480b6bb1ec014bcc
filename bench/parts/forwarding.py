"""Small packets through the real binary, from an endless capture into a null port."""

import time
from dataclasses import dataclass, field

from bench import capture, policies, ratewall, testpmd
from bench.capture import Traffic
from bench.harness import BenchError, Comparison, Context, alternate
from bench.memory import Stats

FLOW_COUNTS = (1_000, 100_000)
WARM_UP_SECONDS = 1
# Beside those that hold the capture; about as many as ratewall gives itself.
SPARE_MBUFS = 9_216

_THREE_LEVELS = policies.three_levels("udp")
_FLOW_RULE = '[[rule]]\nname = "flow"\ncount = "bytes"\nkey = "$flow"\nrate = "10000000kbit/s"\n'
_PACKET_RULE = '[[rule]]\nname = "packets"\ncount = "packets"\nkey = "$ip"\nrate = "1000000/s"\n'
_SLOW_CLIENTS = "".join(
    f'[[client.override]]\nnetwork = "{capture.client(number)}/32"\nbandwidth_kbps = 16\n'
    for number in range(0, 100_000, 1_000)
)
_LEVELS = tuple(f"{level}.bandwidth_kbps" for level in policies.LEVELS)


@dataclass(frozen=True)
class Case:
    name: str
    traffic: Traffic = field(default_factory=Traffic)
    policy: str = _THREE_LEVELS
    # Every packet must meet these limits.
    limits: tuple[str, ...] = _LEVELS
    # Packets must be dropped for one of these reasons, and for no other.
    drops: tuple[str, ...] = ()


def run(context: Context) -> list[Comparison]:
    """64-byte packets under limits at three levels, beside dpdk-testpmd (macswap)"""
    return [_compare(context, Case(f"{flows:,} flows", Traffic(flows))) for flows in FLOW_COUNTS]


def unkind(context: Context) -> list[Comparison]:
    """as forwarding, with tags, IPv6, rules, shaped clients and forged SYNs"""
    rules = _THREE_LEVELS + _FLOW_RULE + _PACKET_RULE
    cases = [
        Case("VLAN-tagged", Traffic(is_tagged=True)),
        Case("IPv6", Traffic(is_ipv6=True), _THREE_LEVELS.replace(policies.SERVER, str(capture.IPV6_SERVER))),
        Case("one $flow bytes rule", policy=_FLOW_RULE, limits=("flow",)),
        Case("three levels and two rules", policy=rules, limits=(*_LEVELS, "flow", "packets")),
        Case(
            "one client in 1,000 shaped", policy=_THREE_LEVELS + _SLOW_CLIENTS, drops=("shaper_full", "shaper_timeout")
        ),
        Case("forged SYNs", Traffic(is_syn=True), policies.three_levels("tcp"), limits=(), drops=("syn_cookie",)),
    ]
    return [_compare(context, case) for case in cases]


def _compare(context: Context, case: Case) -> Comparison:
    path = context.scratch / "flows.pcap"
    capture.write_flows(path, case.traffic)
    ports = (f"net_pcap0,rx_pcap={path},infinite_rx=1", "net_null0,no-rx=1")
    subject, peer = alternate(
        context.runs,
        {
            "ratewall": lambda: _ratewall_mpps(context, ports, case),
            "testpmd": lambda: testpmd.macswap_mpps(context, ports, case.traffic.flows + SPARE_MBUFS),
        },
    )
    return Comparison(case.name, "Mpps", subject, peer)


def _one_at_a_time(traffic: Traffic) -> str:
    """Admits flows from all over the capture, so that they lie in the tables in another order than they are visited in."""
    rule = f'[[rule]]\nname = "opening"\ncount = "connections"\nrate = "{traffic.flows}/s"\nburst = 1\n'
    return "" if traffic.is_syn else rule


def _ratewall_mpps(context: Context, ports: tuple[str, str], case: Case) -> float:
    with ratewall.running(context, ports, case.policy + _one_at_a_time(case.traffic)) as running:
        if not case.traffic.is_syn:
            running.child.wait_until(lambda: running.snapshot().stats["tables"]["flows"] == case.traffic.flows)
            if _LEVELS[0] in case.limits and not case.drops:
                # Now, since the reset forgets how the flows opened.
                policies.check_three_levels(running.settled().stats, case.traffic.flows, meant_drop="connection_rate")
            running.reset_stats()
        time.sleep(WARM_UP_SECONDS)
        running.child.wait_until(lambda: not case.drops or any(running.snapshot().stats["packets"]["dropped"].values()))
        first = running.snapshot()
        time.sleep(context.seconds)
        last = running.snapshot()
    _check(case, last.stats)
    received: int = last.stats["packets"]["received"] - first.stats["packets"]["received"]
    return received / (last.seconds - first.seconds) / 1e6


def _check(case: Case, stats: Stats) -> None:
    reasons = {reason for reason, count in stats["packets"]["dropped"].items() if count}
    if not reasons <= set(case.drops) or bool(reasons) != bool(case.drops):
        raise BenchError(f"packets should be dropped for {case.drops}, and were for {reasons}")
    for name in case.limits:
        # The counters of a running worker are read one after another.
        found = policies.limit(stats, name)
        if found["matched"] < 0.98 * stats["packets"]["sent"] or (found["exceeded"] and not case.drops):
            raise BenchError(f"{name} should match every packet, and refuse none unless drops are meant: {found}")
    if not case.traffic.is_syn and stats["tables"]["keys"] < case.traffic.flows and _LEVELS[0] in case.limits:
        raise BenchError(f"not all clients were tracked: {stats['tables']}")
