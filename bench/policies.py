"""Policies that are armed at every level, and checks that they were."""

from collections.abc import Iterable, Sequence
from typing import Any

from bench.harness import BenchError

SERVER = "192.0.2.10"
PLAIN_PORT = 5000
WEB_PORT = 80
LEVELS = ("global", "client", "service.bench")
_HIGH = "max_connections = 100_000_000\nconnections_per_second = 400_000_000"
_HIGH_KBPS = (900_000_000, 10_000_000, 900_000_000)
BANDWIDTH_LIMITS = tuple(f"{level}.bandwidth_kbps" for level in LEVELS)
SHAPER_DROPS = ("shaper_full", "shaper_timeout")
FLOW_RULE = '[[rule]]\nname = "flow"\ncount = "bytes"\nkey = "$flow"\nrate = "10000000kbit/s"\n'
PACKET_RULE = '[[rule]]\nname = "packets"\ncount = "packets"\nkey = "$ip"\nrate = "1000000/s"\n'
# The MAC address is the one that the captures' frames go to.
ROUTED = """mode = "routed"
mac = "02:00:00:00:00:02"
outside_address = "198.51.100.2/24"
address = "192.0.2.1/24"
gateway = "198.51.100.1"
"""
POOL_SERVERS = [f"192.0.2.{host}" for host in range(101, 109)]
# The in-memory servers reply from this port.
POOL_PORT = 8081
POOL_ENDPOINTS = [f"{address}:{POOL_PORT}" for address in POOL_SERVERS]


def three_levels(protocol: str, port: int = PLAIN_PORT, client: str = "", kbps: Sequence[int] = _HIGH_KBPS) -> str:
    """Connection and bandwidth limits for the box, each client and the service. `client` adds to [client]."""
    return f"""
[global]
{_HIGH}
bandwidth_kbps = {kbps[0]:_}
[client]
max_connections = 1_000
connections_per_second = 1_000_000
bandwidth_kbps = {kbps[1]:_}
{client}
[[service]]
name = "bench"
address = "{SERVER}"
port = {port}
protocol = "{protocol}"
{_HIGH}
bandwidth_kbps = {kbps[2]:_}
"""


def pooled(policy: str) -> str:
    """Gives a pool to the service with which `policy` ends."""
    # Servers in a capture speak only at the start, so they must not be asked again.
    health = "health = { check = 'link', interval = '1h', timeout = '1h' }\n"
    servers = "".join(
        f"[[service.server]]\naddress = '{address}'\nport = {POOL_PORT}\nmax_connections = 1_000_000\n"
        for address in POOL_SERVERS
    )
    return f"address = '192.0.2.250/24'\n{policy}{health}{servers}"


def slow_clients(addresses: Iterable[object]) -> str:
    return "".join(f'[[client.override]]\nnetwork = "{each}/32"\nbandwidth_kbps = 16\n' for each in addresses)


def limit(stats: dict[str, Any], name: str) -> dict[str, Any]:
    for each in stats["limits"]:
        if each["name"] == name:
            return dict(each)
    raise BenchError(f"the limit {name} was not armed")


def _check_levels(stats: dict[str, Any], key: str, least: int) -> None:
    for level in LEVELS:
        found = limit(stats, f"{level}.{key}")
        # The counters of a running worker are read one after another.
        if found["matched"] < 0.98 * least or found["exceeded"]:
            raise BenchError(f"{level}.{key} should match {least} and refuse none: {found}")


def check_opened(stats: dict[str, Any], flows: int) -> None:
    """Every flow went through every limit on connections."""
    if stats["connections"]["admitted"] < flows or stats["tables"]["keys"] < flows:
        raise BenchError(f"not all {flows} flows and clients were tracked: {stats['tables']}")
    _check_levels(stats, "max_connections", flows)
    _check_levels(stats, "connections_per_second", flows)


def check_three_levels(stats: dict[str, Any], flows: int) -> None:
    """A rate means nothing unless every flow and every packet went through every limit."""
    if any(stats["packets"]["dropped"].values()):
        raise BenchError(f"ratewall dropped packets: {stats['packets']['dropped']}")
    check_opened(stats, flows)
    _check_levels(stats, "bandwidth_kbps", stats["packets"]["sent"])


def check_packets(stats: dict[str, Any], limits: Iterable[str], drops: tuple[str, ...]) -> None:
    """Every packet met `limits`, and some were dropped for one of `drops` and none for another reason."""
    reasons = {reason for reason, count in stats["packets"]["dropped"].items() if count}
    if not reasons <= set(drops) or bool(reasons) != bool(drops):
        raise BenchError(f"packets should be dropped for {drops}, and were for {reasons}")
    if any(stats["notices"].values()):
        raise BenchError(f"the traffic is not as it should be: {stats['notices']}")
    for name in limits:
        found = limit(stats, name)
        if found["matched"] < 0.98 * stats["packets"]["sent"] or (found["exceeded"] and not drops):
            raise BenchError(f"{name} should match every packet, and refuse none unless drops are meant: {found}")


def check_cookies(stats: dict[str, Any]) -> None:
    if min(stats["connections"]["cookies_issued"], stats["packets"]["sent"]) < 0.98 * stats["packets"]["received"]:
        raise BenchError(f"not every SYN got a cookie: {stats['connections']}")


def check_shares(counts: dict[str, int], endpoints: list[str]) -> None:
    """Only `endpoints` are named, and each has over half of an even share."""
    if set(counts) != set(endpoints) or any(2 * len(counts) * n <= sum(counts.values()) for n in counts.values()):
        raise BenchError(f"the traffic should be spread over {endpoints}, but was {counts}")


def check_pool(stats: dict[str, Any]) -> None:
    check_shares({each["endpoint"]: each["active"] for each in stats["services"][0]["servers"]}, POOL_ENDPOINTS)
