"""Policies that are armed at every level, and too high to refuse anything."""

from typing import Any

from bench.harness import BenchError

SERVER = "192.0.2.10"
PLAIN_PORT = 5000
WEB_PORT = 80
LEVELS = ("global", "client", "service.bench")
_HIGH = "max_connections = 100_000_000\nconnections_per_second = 400_000_000\nbandwidth_kbps = 900_000_000"


def three_levels(protocol: str, port: int = PLAIN_PORT, client: str = "") -> str:
    """Connection and bandwidth limits for the box, each client and the service. `client` adds to [client]."""
    return f"""
[global]
{_HIGH}
[client]
max_connections = 1_000
connections_per_second = 1_000_000
bandwidth_kbps = 10_000_000
{client}
[[service]]
name = "bench"
address = "{SERVER}"
port = {port}
protocol = "{protocol}"
{_HIGH}
"""


def limit(stats: dict[str, Any], name: str) -> dict[str, Any]:
    for each in stats["limits"]:
        if each["name"] == name:
            return dict(each)
    raise BenchError(f"the limit {name} was not armed")


def check_three_levels(stats: dict[str, Any], flows: int, meant_drop: str = "") -> None:
    """A rate means nothing unless every flow and every packet went through every limit."""
    if any(count for reason, count in stats["packets"]["dropped"].items() if reason != meant_drop):
        raise BenchError(f"ratewall dropped packets: {stats['packets']['dropped']}")
    if stats["connections"]["admitted"] < flows or stats["tables"]["keys"] < flows:
        raise BenchError(f"not all {flows} flows and clients were tracked: {stats['tables']}")
    expected = {"max_connections": flows, "connections_per_second": flows, "bandwidth_kbps": stats["packets"]["sent"]}
    for level in LEVELS:
        for key, least in expected.items():
            found = limit(stats, f"{level}.{key}")
            # The counters of a running worker are read one after another.
            if found["matched"] < 0.98 * least or found["exceeded"]:
                raise BenchError(f"{level}.{key} should match {least} and refuse none: {found}")
