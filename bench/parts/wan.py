"""One HTTPS transfer over an emulated Internet path."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from bench import policies
from bench.harness import BenchError, Child, Comparison, Context, Series
from bench.lab import https, paths, proxies, transfers, web, wires
from bench.lab.network import CLIENT, SERVER, Lab, lab
from bench.lab.paths import Route
from bench.lab.transfers import Outcome, Transfer
from bench.ratewall import Ratewall

TARGET = 0.85
LONGEST_SECONDS = 30
_SEEDS = 5
_FIRST_PORT = 10_000
_SERVICE6 = "fd00:2::10"
_POLICED_KBPS = 20_000
_POLICER = f"bandwidth_kbps = {_POLICED_KBPS}\n"
_POLICE = 'bandwidth = "police"\n'


@dataclass(frozen=True)
class Row:
    route: Route
    transfer: Transfer
    # The rows of a group are slow enough to run at once. A row without one runs alone.
    group: str = ""
    is_policed: bool = False


def _both_ways(route: Route, seconds: int, group: str = "", is_http2: bool = False) -> dict[str, Row]:
    name = f"{route.mbps}M-{route.round_trip_ms}ms" + (f"-{route.loss_percent:g}%" if route.loss_percent else "")
    return {
        f"{'h2' if is_http2 else name}-{way}": Row(route, Transfer(way == "up", seconds, is_http2=is_http2), group)
        for way in ("down", "up")
    }


_ORDINARY = Route(20, 50)
ROWS = {
    "2MB-down": Row(_ORDINARY, Transfer(False, 15, size=2_000_000), "ordinary"),
    **_both_ways(_ORDINARY, 8, "ordinary"),
    "ipv6-down": Row(_ORDINARY, Transfer(False, 8, is_ipv6=True), "ordinary"),
    **_both_ways(_ORDINARY, 8, "ordinary", is_http2=True),
    **_both_ways(Route(1, 10), LONGEST_SECONDS, "slow"),
    **_both_ways(Route(1, 250), LONGEST_SECONDS, "slow"),
    **_both_ways(Route(300, 10), 3),
    **_both_ways(Route(300, 50), 5),
    **_both_ways(Route(300, 250), 10),
    **_both_ways(Route(300, 50, 0.1), 15, "rare loss"),
    **_both_ways(Route(1, 10, 1), LONGEST_SECONDS, "slow"),
    **_both_ways(Route(1, 250, 1), LONGEST_SECONDS, "slow"),
    **_both_ways(Route(20, 50, 1), LONGEST_SECONDS, "slow"),
    **_both_ways(Route(300, 10, 1), 5, "short and lossy"),
    **_both_ways(Route(300, 250, 1), LONGEST_SECONDS, "slow"),
    "policed-down": Row(Route(300, 50), Transfer(False, 8), is_policed=True),
}

# A contender gives the server, and the IPv4 and IPv6 addresses that clients connect to.
Site = tuple[Child, tuple[str, str]]
Contender = Callable[[Lab, bool], AbstractContextManager[Site]]


def chosen(patterns: tuple[str, ...]) -> list[str]:
    return [name for name in ROWS if any(fnmatchcase(name, pattern) for pattern in patterns)]


def run(context: Context) -> list[Comparison]:
    """one HTTPS transfer over paths with a bottleneck, delay and loss, beside HAProxy on Linux's CUBIC"""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in chosen(context.rows):
        groups[ROWS[name].group or name].append(name)
    found: dict[str, dict[str, list[Outcome]]] = {name: defaultdict(list) for name in chosen(context.rows)}
    for turn in range(context.runs):
        for names in groups.values():
            for contender in ("ratewall", _peer(names[0]))[:: -1 if turn % 2 else 1]:
                for name, outcome in _measure(context, contender, names, turn):
                    found[name][contender].append(outcome)
    return [_compare(name, outcomes) for name, outcomes in found.items()]


def _peer(name: str) -> str:
    return "inline" if ROWS[name].is_policed else "HAProxy"


def _compare(name: str, outcomes: dict[str, list[Outcome]]) -> Comparison:
    faults = {contender: each.fault for contender, trials in outcomes.items() for each in trials if each.fault}
    subject, peer = (Series(who, [each.mbps for each in outcomes[who]]) for who in ("ratewall", _peer(name)))
    if not all(peer.samples):
        raise BenchError(f"{name}: {peer.name} did no work; {faults.get(peer.name, 'the transfer stalled')}")
    note = "; ".join(f"{name}, {contender}: {fault}" for contender, fault in faults.items())
    return Comparison(name + (" (!)" if faults else ""), "Mbit/s", subject, peer, note=note, target=TARGET)


def _measure(context: Context, contender: str, names: list[str], turn: int) -> Iterator[tuple[str, Outcome]]:
    """Every row and seed has a port, and so a path, of its own."""
    seeds = range(turn * _SEEDS, (turn + 1) * _SEEDS)
    pairs = [(name, seed) for name in names for seed in (seeds if ROWS[name].route.loss_percent else seeds[:1])]
    trials = dict(enumerate(pairs, _FIRST_PORT))
    routes = {port: (ROWS[name].route, seed) for port, (name, seed) in trials.items()}
    work = {port: _shortened(ROWS[name].transfer, context.seconds) for port, (name, _) in trials.items()}
    stems = {
        port: context.pcaps / f"{name}-{seed}-{contender}" for port, (name, seed) in trials.items() if context.pcaps
    }
    with lab(context) as network, paths.relayed(network, routes) as relay:
        transfers.prepare(network, wall_is_host=contender == "HAProxy")
        with _CONTENDERS[contender](network, ROWS[names[0]].is_policed) as site, paths.captured(relay, stems):
            outcomes = transfers.run(network, *site, work)
    for port, (name, seed) in trials.items():
        outcome = replace(outcomes[port], fault=outcomes[port].fault or relay.faults.get(port, ""))
        counts = relay.counts[port]["up" if work[port].is_upload else "down"]
        frames = ", ".join(f"{count} {what}" for what, count in counts.items())
        print(f"  {name}, seed {seed}: {contender} {outcome.mbps:.2f} ({frames}) {outcome.fault}", file=sys.stderr)
        yield name, outcome


def _shortened(transfer: Transfer, seconds: int) -> Transfer:
    return replace(transfer, seconds=min(transfer.seconds, seconds))


@contextmanager
def _through_ratewall(network: Lab, is_policed: bool) -> Iterator[Site]:
    service6 = f"""
        [[service]]
        name = "site6"
        address = "{_SERVICE6}"
        port = {https.PORT}
        tls.certificate = "{https.certificate(network)}"
        health.check = "link"
        server = [{{ address = "{transfers.SERVER6}", port = {web.PORT} }}]\n"""
    policy, options = (_POLICER, _POLICE) if is_policed else ("", "")
    with (
        transfers.server(network, web.PORT) as origin,
        https.through_ratewall(network, policy + service6, options=options) as running,
    ):
        yield origin, (https.SERVICE, _SERVICE6)
        _check_drops(running, is_policed)


@contextmanager
def _through_haproxy(network: Lab, _is_policed: bool) -> Iterator[Site]:
    limit = proxies.Limit(rate=https.RATE, burst=https.RATE)
    with (
        transfers.server(network, web.PORT) as origin,
        proxies.haproxy(network, limit, https.certificate(network), also_at=transfers.GATEWAY6),
    ):
        yield origin, (CLIENT.gateway, transfers.GATEWAY6)


@contextmanager
def _inline(network: Lab, is_policed: bool) -> Iterator[Site]:
    """The server ends TLS itself, so the policer meets Linux's TCP."""
    with (
        transfers.server(network, https.PORT, https.certificate(network)) as origin,
        wires.through_ratewall(network, f"[options]\n{_POLICE}[client]\n{_POLICER}") as running,
    ):
        yield origin, (SERVER.address, transfers.SERVER6)
        _check_drops(running, is_policed)


def _check_drops(running: Ratewall, is_policed: bool) -> None:
    """Shows what ratewall itself dropped, which the relay cannot know."""
    stats = running.settled().stats
    counts = stats["packets"]["dropped"].items()
    if dropped := {reason: count for reason, count in counts if count and reason not in ("answered", "proxied")}:
        print(f"  ratewall dropped {dropped}", file=sys.stderr)
    if is_policed and not policies.limit(stats, "client.bandwidth_kbps")["matched"]:
        raise BenchError("the policer saw no packet")


_CONTENDERS: dict[str, Contender] = {"ratewall": _through_ratewall, "HAProxy": _through_haproxy, "inline": _inline}
