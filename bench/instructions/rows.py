"""What is counted. Each row checks that its traffic met its limits."""

from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Address

from bench import capture, policies
from bench.harness import BenchError
from bench.memory import Stats
from bench.policies import BANDWIDTH_LIMITS, FLOW_RULE, PACKET_RULE, SHAPER_DROPS

_UDP = policies.three_levels("udp")
_TCP = policies.three_levels("tcp")
_WEB = policies.three_levels("tcp", policies.WEB_PORT, "requests_per_second = 1_000_000") + "".join(
    f"[[url_rule]]\nname = 'r{n}'\npattern = '^/app/{n}[0-9]*/'\nlimit = 400_000_000\n" for n in range(10)
)
_USED_UP = "[global]\nbandwidth_kbps = 10_000\n"
_SLOW_CLIENTS = policies.slow_clients(IPv4Address("10.0.0.0") + number for number in (0, 1_024))


@dataclass(frozen=True)
class Row:
    # A script of dataplane/worker/examples/memory/script.rs.
    traffic: str
    policy: str
    framing: tuple[str, ...] = ()
    limits: tuple[str, ...] = BANDWIDTH_LIMITS
    drops: tuple[str, ...] = ()
    check: Callable[[Stats], None] = lambda _: None
    # What the count is for, and how many packets that is.
    unit: str = "packet"
    packets: int = 1
    flows: int = 2_048
    laps: int = 16


def _check_connections(stats: Stats) -> None:
    if 6 * stats["connections"]["admitted"] != stats["packets"]["received"] or stats["connections"]["active"]:
        raise BenchError(f"not every connection opened and closed: {stats['connections']}")


def _check_requests(stats: Stats) -> None:
    limited = policies.limit(stats, "client.requests_per_second")["matched"]
    if {2 * limited, 2 * stats["requests"]["matched_url_rule"]} != {stats["packets"]["received"]}:
        raise BenchError(f"not every request was limited: {stats['requests']}")


ROWS = {
    "udp": Row("udp", _UDP),
    "tcp": Row("established", _TCP, laps=8),
    "vlan": Row("udp", _UDP, ("vlan",)),
    "ipv6": Row("udp", _UDP.replace(policies.SERVER, str(capture.IPV6_SERVER)), ("ipv6",)),
    "flow-rule": Row("udp", FLOW_RULE, limits=("flow",)),
    "two-rules": Row("udp", _UDP + FLOW_RULE + PACKET_RULE, limits=(*BANDWIDTH_LIMITS, "flow", "packets")),
    # Long enough for the slow clients to spend their bursts and fill their queues.
    "shaped": Row("udp", _UDP + _SLOW_CLIENTS, drops=SHAPER_DROPS, laps=200),
    # The first thousand sources get flows and keys, and should be few among them all.
    "syns": Row("syns", _TCP, limits=(), drops=("syn_cookie",), check=policies.check_cookies, flows=32_768, laps=1),
    "used-up": Row("udp", _USED_UP, limits=("global.bandwidth_kbps",), drops=SHAPER_DROPS, laps=200),
    "pooled": Row("udp", policies.pooled(_UDP), check=policies.check_pool),
    "connection": Row("connections", _TCP, check=_check_connections, unit="connection", packets=6, laps=4),
    "request": Row("requests", _WEB, check=_check_requests, unit="request and its response", packets=2, laps=4),
}
