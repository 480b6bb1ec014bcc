"""What the worker loop costs by itself, on in-memory ports."""

from dataclasses import replace
from functools import partial
from ipaddress import IPv4Network
from random import Random

from bench import policies
from bench.harness import BenchError, Comparison, Context, Series, alternate
from bench.memory import Load, Stats, measure

FLOWS = 100_000
# Few enough that each client floods: together they may send under 1% of what is offered.
FLOODERS = 1_000
# With 100 keys each, these fill half of the key table.
KEYED_FLOWS = 5_000


def _plain(traffic: str, flows: int = FLOWS, extra: str = "") -> Load:
    policy = policies.three_levels("udp" if traffic == "udp" else "tcp") + extra
    return Load(traffic, flows, policy, partial(policies.check_three_levels, flows=flows))


def _requests(url_rules: int = 10, flows: int = FLOWS) -> Load:
    """Every request matches one of the rules, which share 1,000 paths among them."""
    digits = len(str(url_rules - 1))
    rules = "".join(
        f"[[url_rule]]\nname = 'r{n}'\npattern = '^/app/{n:0{digits}}[0-9]*/'\nlimit = 400_000_000\n"
        for n in range(url_rules)
    )

    def check(stats: Stats) -> None:
        policies.check_three_levels(stats, flows)
        limited = policies.limit(stats, "client.requests_per_second")["matched"]
        expected = (stats["packets"]["sent"] - 3 * flows) / 2
        if min(limited, stats["requests"]["matched_url_rule"]) < 0.95 * expected or any(stats["notices"].values()):
            raise BenchError(f"not every request was limited: {stats['requests']}, {stats['notices']}")

    policy = policies.three_levels("tcp", policies.WEB_PORT, "requests_per_second = 1_000_000")
    return Load("requests", flows, policy + rules, check)


def _cost(context: Context, load: Load, packets: int = 1) -> float:
    return measure(context, load).ns_per_packet * packets


def _costs(context: Context, loads: dict[str, Load], packets: int = 1) -> list[Series]:
    return alternate(context.runs, {name: partial(_cost, context, load, packets) for name, load in loads.items()})


def scale(context: Context) -> list[Comparison]:
    """the worker loop at 1 and 10 million flows, beside itself at 100,000"""
    rates = {
        f"{flows:,} flows": partial(lambda load: 1e3 / _cost(context, load), _plain("udp", flows))
        for flows in (FLOWS, 1_000_000, 10_000_000)
    }
    base, *larger = alternate(context.runs, rates)
    return [Comparison(each.name, "Mpps", each, base) for each in larger]


def costs(context: Context) -> list[Comparison]:
    """new connections and HTTP requests, beside established packets"""
    found = []
    for offload in (True, False):
        established, connections, requests = (
            replace(load, checksum_offload=offload)
            for load in (_plain("established"), _plain("connections"), _requests())
        )
        packet, connection, exchange = alternate(
            context.runs,
            {
                "an established packet": partial(_cost, context, established),
                "a connection's packet": partial(_cost, context, connections),
                "request and response": partial(_cost, context, requests, 2),
            },
        )
        checksums = "checksums by the port" if offload else "checksums in software"
        found.append(Comparison(f"new connections, {checksums}", "ns", connection, packet))
        found.append(Comparison(f"requests, {checksums}", "ns", exchange, packet))
    return found


def _networks(count: int) -> list[IPv4Network]:
    """As in a block list: twenty prefix lengths, mostly /32 and /24, all over. One in ten lies among the clients."""
    lengths = range(13, 33)
    weights = [{24: 25.0, 32: 50.0}.get(length, 1.4 ** min(length - 20, 2)) for length in lengths]
    dice = Random(1)
    found: dict[IPv4Network, None] = {}
    while len(found) < count:
        address = 10 << 24 | dice.getrandbits(18) if len(found) % 10 == 0 else dice.randrange(11 << 24, 224 << 24)
        found[IPv4Network((address, dice.choices(lengths, weights)[0]), strict=False)] = None
    return list(found)


def policy_size(context: Context) -> list[Comparison]:
    """1,000 URL rules, and 100,000 client overrides of twenty prefix lengths, beside 10 of each"""

    def overridden(count: int) -> Load:
        entries = (
            f"[[client.override]]\nnetwork = '{network}'\nmax_connections = {100 + n % 100}\n"
            for n, network in enumerate(_networks(count))
        )
        return _plain("connections", extra="".join(entries))

    rules = _costs(context, {"1,000": _requests(1_000), "10": _requests(10)}, 2)
    overrides = _costs(context, {"100,000": overridden(100_000), "10": overridden(10)}, 6)
    return [Comparison("URL rules, a request", "ns", *rules), Comparison("overrides, a connection", "ns", *overrides)]


def keyed_rules(context: Context) -> list[Comparison]:
    """100 keyed rules, of which a request matches one or all, beside none"""

    def with_rules(condition: str, share: float) -> Load:
        base = _requests(flows=KEYED_FLOWS)

        def check(stats: Stats) -> None:
            base.check(stats)
            matched = sum(policies.limit(stats, f"k{n}")["matched"] for n in range(100))
            if matched < 0.95 * share * stats["requests"]["seen"] or stats["tables"]["key_overflows"]:
                raise BenchError(f"the keyed rules were not all counted: {matched} of {stats['requests']}")

        keys = ("$ip", "$ip:$uri", "$cookie{'session'}", "$ip:$browser")
        rules = "".join(
            f'[[rule]]\nname = "k{n}"\n{condition.format(n=n)}\nkey = "{keys[n % 4]}"\nrate = "400000000/s"\n'
            for n in range(100)
        )
        return replace(base, policy=base.policy + rules, check=check)

    loads = {
        "none": _requests(flows=KEYED_FLOWS),
        "one matches": with_rules("when = {{ path = '^/app/{n:02}' }}", 1),
        "all match": with_rules("", 100),
    }
    none, *others = _costs(context, loads, 2)
    return [Comparison(f"a request, {each.name}", "ns", each, none) for each in others]


def refusing(context: Context) -> list[Comparison]:
    """floods from limited clients, beside forwarding for as many clients"""

    def flood(traffic: str, old: str, new: str, reason: str) -> Load:
        def check(stats: Stats) -> None:
            if stats["packets"]["dropped"][reason] < 0.9 * stats["packets"]["received"]:
                raise BenchError(f"the flood was not refused: {stats['packets']}")

        load = _plain(traffic, FLOODERS)
        return replace(
            load,
            policy="[options]\nbandwidth = 'police'\nsyn_cookies = 'off'\n" + load.policy.replace(old, new),
            check=check,
        )

    loads = {
        "SYNs refused": flood("syns", "second = 1_000_000\n", "second = 1\n", "connection_rate"),
        "TCP forwarded": _plain("established", FLOODERS),
        "UDP policed": flood("udp", "kbps = 10_000_000\n", "kbps = 16\n", "bandwidth"),
        "UDP forwarded": _plain("udp", FLOODERS),
    }
    syns, tcp, policed, udp = _costs(context, {k: replace(v, checksum_offload=True) for k, v in loads.items()})
    return [Comparison("over a connection rate", "ns", syns, tcp), Comparison("over a bandwidth", "ns", policed, udp)]


def workers(context: Context) -> list[Comparison]:
    """two workers under one global limit, beside one worker"""
    if len(context.machine.cores) < 2:
        raise BenchError("two workers need two cores")

    def rate(load: Load) -> float:
        return measure(context, load).mpps

    found = []
    requests = _requests()
    requests = replace(
        requests, policy=requests.policy.replace("[global]", "[global]\nrequests_per_second = 400_000_000")
    )
    for case, load in {"packets": _plain("udp"), "requests": requests, "connections": _plain("connections")}.items():
        contenders = {"two": replace(load, workers=2), "one": load}
        series = alternate(context.runs, {name: partial(rate, each) for name, each in contenders.items()})
        found.append(Comparison(case, "Mpps", *series))
    return found


def footprint(context: Context) -> list[Comparison]:
    """resident memory for a million flows and clients, beside the budget"""
    million = 1_000_000

    def check(stats: Stats) -> None:
        if stats["connections"]["active"] != million:
            raise BenchError(f"not all flows are open: {stats['connections']}")

    def size(traffic: str, policy: str) -> float:
        return measure(context, Load(traffic, million, policy, check)).bytes / million

    flow = size("established", "")
    keyed = size("established", "[client]\nmax_connections = 10")
    inspected = size("requests", "[global]\nrequests_per_second = 400_000_000")
    everything = measure(context, _requests(flows=million)).bytes / 1e6
    rows = [
        ("an idle TCP flow", "B", flow, 128),
        ("with HTTP inspection", "B", inspected, 192),
        ("a key", "B", keyed - flow, 64),
        ("a million inspected flows and clients", "MB", everything, 300),
    ]
    return [
        Comparison(case, unit, Series("ratewall", [used]), Series("budget", [most])) for case, unit, used, most in rows
    ]
