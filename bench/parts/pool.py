"""Forwarding through a pool on in-memory ports, where no driver dilutes its cost."""

from functools import partial

from bench import policies
from bench.harness import BenchError, Comparison, Context, alternate
from bench.memory import Load, Stats, measure

CASES = {
    "UDP one way, 100,000 flows": ("udp", 100_000),
    "TCP both ways, 1,000 flows": ("established", 1_000),
    "TCP both ways, 100,000 flows": ("established", 100_000),
    "new connections": ("connections", 100_000),
}
_SERVICE = f"{policies.SERVER}:{policies.PLAIN_PORT}"


def run(context: Context) -> list[Comparison]:
    """the worker loop with a pool of 8 servers, beside itself with no pool"""

    def compare(case: str, traffic: str, flows: int) -> Comparison:
        rate = partial(_mpps, context, traffic, flows)
        series = alternate(context.runs, {"pool": partial(rate, True), "no pool": partial(rate, False)})
        return Comparison(case, "Mpps", *series)

    return [compare(case, *load) for case, load in CASES.items()]


def _mpps(context: Context, traffic: str, flows: int, pooled: bool) -> float:
    def check(stats: Stats) -> None:
        # The servers' ARP replies end at the box.
        stats["packets"]["dropped"].pop("answered", None)
        policies.check_three_levels(stats, flows)
        if stats["connections"]["adopted"]:
            raise BenchError(f"replies did not find their flows: {stats['connections']}")

    policy = policies.three_levels("udp" if traffic == "udp" else "tcp")
    result = measure(context, Load(traffic, flows, policies.pooled(policy) if pooled else policy, check, hosts=True))
    # A sampled frame with a wrong checksum or link address is counted under a name of its own, and so fails these.
    policies.check_shares(result.samples["inside"], policies.POOL_ENDPOINTS if pooled else [_SERVICE])
    policies.check_shares(result.samples["outside"], [] if traffic == "udp" else [_SERVICE])
    return 1e3 / result.ns_per_packet
