"""Ending TLS on one core, under a client limit that is too high to refuse."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench.harness import BenchError, Child, Comparison, Context, Series, alternate
from bench.lab import https, proxies, web, wires
from bench.lab.network import CLIENT, Lab, lab

LIMIT = proxies.Limit(rate=https.RATE, burst=https.RATE)
HANDSHAKES = "full handshakes"
CASES: dict[str, Callable[[Lab, str], https.Work]] = {
    **{name: partial(https.keep_alive, protocol=protocol) for protocol, name in https.PROTOCOLS.items()},
    HANDSHAKES: https.handshakes,
}

# For each case: what was done, the contender's busy seconds, and the busy share of the load's core.
Outcomes = dict[str, tuple[https.Work, float, float]]


def run(context: Context) -> list[Comparison]:
    """HTTPS, HTTP/2 and full handshakes through af_xdp on veth, beside HAProxy and nginx ending TLS"""
    ways = {"ratewall": _through_ratewall, "HAProxy": _through_haproxy, "nginx": _through_nginx}
    found: dict[str, list[Outcomes]] = defaultdict(list)

    def measure(name: str) -> float:
        with lab(context) as network, web.origin(network):
            found[name].append(ways[name](network))
        return found[name][-1]["HTTP/1.1"][0].thousands_a_second

    def rate(name: str, case: str) -> Series:
        return Series(name, [each[case][0].thousands_a_second for each in found[name]])

    def cost(name: str, case: str) -> Series:
        return Series(name, [1e6 * each[case][1] / each[case][0].requests for each in found[name]])

    def note(case: str) -> str:
        shares = (f"{statistics.median(each[case][2] for each in found[name]):.0%} for {name}" for name in ways)
        return f"{case}: the load's core was busy {', '.join(shares)}"

    alternate(context.runs, {name: partial(measure, name) for name in ways})
    subject, *peers = ways
    return [
        Comparison(case + suffix, unit, series(subject, case), series(peer, case), note=note(case))
        for suffix, unit, series in (("", "k/s", rate), (", busy time for each", "µs", cost))
        for case in CASES
        for peer in peers
    ]


def _measure(network: Lab, address: str, busy_seconds: Callable[[], float]) -> Outcomes:
    outcomes: Outcomes = {}
    core = network.context.machine.control_core
    for case, load in CASES.items():
        busy, (idle, ticks) = busy_seconds(), _ticks(core)
        work = load(network, address)
        idle_after, ticks_after = _ticks(core)
        outcomes[case] = work, busy_seconds() - busy, 1 - (idle_after - idle) / (ticks_after - ticks)
    return outcomes


def _ticks(core: int) -> tuple[int, int]:
    """Idle, and in all."""
    line = next(line for line in Path("/proc/stat").read_text().splitlines() if line.startswith(f"cpu{core} "))
    ticks = [int(count) for count in line.split()[1:9]]
    return ticks[3] + ticks[4], sum(ticks)


def _cpu_seconds(child: Child) -> float:
    return int(Path(f"/proc/{child.process.pid}/schedstat").read_text().split()[0]) / 1e9


def _requests(outcomes: Outcomes) -> int:
    return sum(work.requests for work, _, _ in outcomes.values())


def _through_ratewall(network: Lab) -> Outcomes:
    with https.through_ratewall(network) as running:
        # A worker polls, so its CPU time says nothing. It counts the time of the rounds that had work.
        outcomes = _measure(network, https.SERVICE, lambda: running.settled().stats["workers"][0]["busy_ns"] / 1e9)
        stats = running.snapshot().stats
    wires.check_counted(stats, {https.LIMIT: _requests(outcomes)})
    if stats["proxy"]["resumed_handshakes"] or stats["proxy"]["full_handshakes"] < outcomes[HANDSHAKES][0].requests:
        raise BenchError(f"every handshake should be a full one: {stats['proxy']}")
    return outcomes


def _through_haproxy(network: Lab) -> Outcomes:
    with proxies.haproxy(network, LIMIT, https.certificate(network)) as child:
        outcomes = _measure(network, CLIENT.gateway, partial(_cpu_seconds, child))
        proxies.check_haproxy(network, _requests(outcomes))
    return outcomes


def _through_nginx(network: Lab) -> Outcomes:
    with proxies.nginx(network, LIMIT, https.certificate(network)) as child:
        outcomes = _measure(network, CLIENT.gateway, partial(_cpu_seconds, child))
        proxies.check_nginx(network, "https")
    return outcomes
