"""What a storm of TLS handshakes does to inline traffic: on the same worker, and with the proxy on another core."""

import statistics
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

from bench.harness import PATIENCE_SECONDS, BenchError, Comparison, Context, Series, alternate
from bench.lab import hellos, https, meters, transit, web, wires
from bench.lab.network import Lab, lab
from bench.ratewall import Ratewall

PACKETS_PER_SECOND = 30_000
WAITING_HANDSHAKES = 256
_LIMITS = f"connections_per_second = {meters.CONNECTIONS_PER_SECOND}\nbandwidth_kbps = 8_000_000"
# Ten of them lie beyond p99.
_FEWEST_SAMPLES = 1_000
# A capture loses its last second.
_SHORTEST_SECONDS = 2


def run(context: Context) -> list[Comparison]:
    """the latency of inline UDP during a storm of TLS handshakes, beside none, without and with proxy_cores"""
    found = _compare(context, "", "")
    # On two cores the proxy shares one with the load. That slows the storm, and leaves the forwarding core as it is.
    others = [core for core in context.machine.cores if core != context.machine.worker_core]
    return found + (_compare(context, f"proxy_cores = [{others[-1]}]", ", proxy_cores") if others else [])


def _compare(context: Context, settings: str, suffix: str) -> list[Comparison]:
    found: dict[str, list[transit.Transits]] = defaultdict(list)
    storms: list[tuple[float, float]] = []

    def measure(network: Lab, running: Ratewall, name: str) -> float:
        with _storm(network, running, storms) if name == "storm" else nullcontext():
            found[name].append(transit.measure(network, PACKETS_PER_SECOND, burst=1, fewest_samples=_FEWEST_SAMPLES))
        return found[name][-1].percentile(99)

    def series(name: str, percent: int) -> Series:
        return Series(name, [each.percentile(percent) for each in found[name]])

    context = replace(context, seconds=max(context.seconds, _SHORTEST_SECONDS))
    with lab(context) as network, web.origin(network), https.through_ratewall(network, _LIMITS, settings) as running:
        alternate(context.runs, {name: partial(measure, network, running, name) for name in ("storm", "calm")})
        timed = sum(len(each.microseconds) for runs in found.values() for each in runs)
        stats = running.settled().stats
    begun = WAITING_HANDSHAKES * context.runs
    wires.check_counted(stats, {"client.connections_per_second": begun, "client.bandwidth_kbps": timed})
    rate, busy = map(statistics.median, zip(*storms, strict=True))
    lost = statistics.mean(each.lost_share for each in found["storm"])
    note = f"in the storm: {rate:.0f} handshakes/s, forwarding core {busy:.0%} busy, {lost:.3%} of the UDP lost"
    return [
        Comparison(f"p{each}{suffix}", "µs", series("storm", each), series("calm", each), note=note)
        for each in (50, 99)
    ]


@contextmanager
def _storm(network: Lab, running: Ratewall, storms: list[tuple[float, float]]) -> Iterator[None]:
    """Adds its handshakes a second and the forwarding worker's busy share to `storms`."""
    before = running.settled().stats["connections"]["admitted"]
    numbers = map(str, (https.PORT, WAITING_HANDSHAKES, network.context.seconds + PATIENCE_SECONDS))
    with network.client.spawn(sys.executable, "-I", hellos.__file__, https.SERVICE, *numbers) as child:
        child.wait_until(lambda: "ready" in child.output())
        first = running.snapshot()
        yield
        last = running.snapshot()
        # Beyond its first, the storm opens a connection only for one that was answered.
        opened = max(first.stats["connections"]["admitted"], before + WAITING_HANDSHAKES)
        answered = last.stats["connections"]["admitted"] - opened
        if child.process.poll() is not None or answered <= 0:
            raise BenchError(f"the storm ended early, after {answered} handshakes:\n{child.output()}")
    seconds = last.seconds - first.seconds
    busy_ns = last.stats["workers"][0]["busy_ns"] - first.stats["workers"][0]["busy_ns"]
    storms.append((answered / seconds, busy_ns / 1e9 / seconds))
