"""The kinds of traffic and policy that the real binary is measured on."""

from dataclasses import dataclass, field

from bench import capture, policies
from bench.capture import ACK, SYN, Traffic
from bench.policies import BANDWIDTH_LIMITS, FLOW_RULE, PACKET_RULE, SHAPER_DROPS

_UDP = policies.three_levels("udp")
_TCP = policies.three_levels("tcp")


@dataclass(frozen=True)
class Row:
    title: str
    # The least ratio to its peer.
    target: float
    traffic: Traffic = field(default_factory=Traffic)
    policy: str = _UDP
    # Every packet must meet these limits.
    limits: tuple[str, ...] = BANDWIDTH_LIMITS
    # Packets must be dropped for one of these reasons, and for no other.
    drops: tuple[str, ...] = ()
    # This limit must be what holds the traffic, to this many kbit/s.
    used_up: tuple[str, int] | None = None
    is_pooled: bool = False
    is_clustered: bool = False
    is_routed: bool = False


def _used_up(title: str, level: str, kbps: int, is_policed: bool = False) -> Row:
    """No limit may be above a global one, and an equal one of the service's would be used up too, so that is off."""
    rates = {"global": 900_000_000, "client": kbps, "service.bench": 0, level: kbps}
    policy = policies.three_levels("udp", kbps=tuple(rates.values()))
    policy += '[options]\nbandwidth = "police"\n' if is_policed else ""
    limits = tuple(f"{name}.bandwidth_kbps" for name, rate in rates.items() if rate)
    drops = ("bandwidth",) if is_policed else SHAPER_DROPS
    return Row(title, 0.85, policy=policy, limits=limits, drops=drops, used_up=(f"{level}.bandwidth_kbps", kbps))


PLAIN = Row("UDP, 100,000 flows", 0.58)

FORWARDING = {
    "udp-1k": Row("UDP, 1,000 flows", 0.65, Traffic(1_000)),
    "udp": PLAIN,
    "tcp": Row("established TCP", 0.55, Traffic(tcp_flags=ACK), _TCP),
}

MILLION = Row("UDP, 1,000,000 flows", 0.52, Traffic(1_000_000))

UNKIND = {
    "vlan": Row("VLAN-tagged", 0.55, Traffic(is_tagged=True)),
    "ipv6": Row("IPv6", 0.5, Traffic(is_ipv6=True), _UDP.replace(policies.SERVER, str(capture.IPV6_SERVER))),
    "flow-rule": Row("one $flow bytes rule", 0.55, policy=FLOW_RULE, limits=("flow",)),
    "two-rules": Row(
        "three levels and two rules",
        0.5,
        policy=_UDP + FLOW_RULE + PACKET_RULE,
        limits=(*BANDWIDTH_LIMITS, "flow", "packets"),
    ),
    "shaped": Row(
        "one client in 1,000 shaped",
        0.55,
        policy=_UDP + policies.slow_clients(map(capture.client, range(0, 100_000, 1_000))),
        drops=SHAPER_DROPS,
    ),
    "syns": Row("forged SYNs", 0.3, Traffic(tcp_flags=SYN), _TCP, limits=(), drops=("syn_cookie",)),
}

# Workers lease from a limit of 131 Mbit/s or more. 64-byte frames use 400 Mbit/s up at 1 Mpps.
LIMITING = {
    "cluster": Row("client bandwidth in a cluster", 0.85, is_clustered=True),
    "global-slow": _used_up("a global limit too slow to lease", "global", 100_000),
    "global-full": _used_up("a global limit used up", "global", 400_000),
    "global-policed": _used_up("a global limit used up, policed", "global", 400_000, is_policed=True),
    "service-full": _used_up("a service limit used up", "service.bench", 400_000),
    "pooled": Row("pooled flows", 0.85, policy=policies.pooled(_UDP), is_pooled=True),
    "routed": Row("routed mode", 0.85, policy=policies.ROUTED + _UDP, is_routed=True),
}
