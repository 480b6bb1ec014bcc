"""Requests admitted under overload, as a share of those allowed: burst + rate * time."""

import statistics
from collections.abc import Callable
from functools import partial

from bench import policies
from bench.harness import BenchError, Comparison, Context, alternate
from bench.lab import proxies, web, wires
from bench.lab.network import SERVER, Lab, lab

LIMIT = proxies.Limit(rate=100, burst=20)
OVERLOADS = (2, 100)


def run(context: Context) -> list[Comparison]:
    """admitted/allowed under twofold and hundredfold overload, beside HAProxy and nginx"""
    return [comparison for overload in OVERLOADS for comparison in _compare(context, overload)]


def _compare(context: Context, overload: int) -> list[Comparison]:
    contenders: dict[str, Callable[[Lab, proxies.Limit, int], web.Tally]] = {
        "ratewall": _through_ratewall,
        "HAProxy": proxies.through_haproxy,
        "nginx": proxies.through_nginx,
    }
    reached: dict[str, list[float]] = {name: [] for name in contenders}

    def percent_admitted(name: str) -> float:
        with lab(context) as network, web.origin(network):
            tally = contenders[name](network, LIMIT, overload * LIMIT.rate)
        if not tally.refused:
            raise BenchError(f"{name} refused nothing: {tally}")
        reached[name].append(tally.answered / tally.seconds / LIMIT.rate)
        return 100 * (tally.answered - tally.refused) / (LIMIT.burst + LIMIT.rate * tally.seconds)

    subject, *peers = alternate(context.runs, {name: partial(percent_admitted, name) for name in contenders})
    note = "overload reached: " + ", ".join(f"{name} {statistics.median(each):.1f}" for name, each in reached.items())
    return [Comparison(f"{overload}-fold overload", "% of allowed", subject, peer, note=note) for peer in peers]


def _through_ratewall(network: Lab, limit: proxies.Limit, offered: int) -> web.Tally:
    rule = f"[[rule]]\nname = 'bench'\nkey = '$ip'\nrate = '{limit.rate}/s'\nburst = {limit.burst}\nstatus = 429\n"
    with wires.through_ratewall(network, rule) as running:
        tally = web.wrk(network, SERVER.address, rate=offered)
        counted = policies.limit(running.snapshot().stats, "bench")
    if counted["matched"] < tally.answered or counted["exceeded"] < tally.refused:
        raise BenchError(f"ratewall did not count {tally}: {counted}")
    return tally
