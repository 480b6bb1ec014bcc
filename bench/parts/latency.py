"""The time that a packet spends in the wall at half load."""

import itertools
import statistics
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from bench.harness import BenchError, Comparison, Context, Series, alternate
from bench.lab import meters, transit, udp, wires
from bench.lab.network import Lab, lab
from bench.ratewall import Ratewall

RELOADS_PER_SECOND = 10
PERCENTILES = (50, 99.9)


def run(context: Context) -> list[Comparison]:
    """added latency at half load, also while reloading ten times a second, beside testpmd"""
    full_load = statistics.median(_full_load(replace(context, seconds=1)) for _ in range(context.runs))
    contenders: dict[str, Callable[[Lab, int], transit.Transits]] = {
        "ratewall": _through_ratewall,
        "ratewall, reloading": partial(_through_ratewall, reloading=True),
        "testpmd": _through_testpmd,
    }
    found: dict[str, list[transit.Transits]] = {name: [] for name in contenders}

    def measure(name: str) -> float:
        with lab(context) as network:
            found[name].append(contenders[name](network, round(full_load / 2)))
        return found[name][-1].percentile(50)

    def series(name: str, percent: float) -> Series:
        return Series(name, [each.percentile(percent) for each in found[name]])

    def conditions(name: str) -> str:
        load = statistics.median(each.sent_per_second for each in found[name])
        lost = statistics.mean(each.lost_share for each in found[name])
        return f"{name} at {load / full_load:.0%}, lost {lost:.3%}"

    alternate(context.runs, {name: partial(measure, name) for name in contenders})
    *subjects, peer = contenders
    note = f"full load is {full_load / 1e6:.2f} Mpps; " + "; ".join(map(conditions, contenders))
    return [
        Comparison(f"p{percent}", "µs", series(name, percent), series(peer, percent), note=note)
        for name in subjects
        for percent in PERCENTILES
    ]


def _full_load(context: Context) -> float:
    """Packets a second that ratewall delivers from a flood."""
    with lab(context) as network, wires.through_ratewall(network, meters.policy()):
        rate = udp.flood(network).delivered_per_second
    if not rate:
        raise BenchError("ratewall delivered nothing")
    return rate


def _through_testpmd(network: Lab, rate: int) -> transit.Transits:
    with wires.through_testpmd(network):
        return transit.measure(network, rate)


def _through_ratewall(network: Lab, rate: int, *, reloading: bool = False) -> transit.Transits:
    with wires.through_ratewall(network, meters.policy()) as running:
        if reloading:
            with _reloading(running, network.context.seconds):
                transits = transit.measure(network, rate)
        else:
            transits = transit.measure(network, rate)
        meters.check_ratewall(running, 1, network.server.packets("rx"), 1)
    return transits


@contextmanager
def _reloading(running: Ratewall, seconds: int) -> Iterator[None]:
    """Every reload changes a limit that the traffic is under."""
    stop = threading.Event()

    def reload() -> None:
        for change in itertools.count(1):
            if stop.wait(1 / RELOADS_PER_SECOND):
                return
            running.reload(meters.policy(meters.CONNECTIONS_PER_SECOND + change))

    with ThreadPoolExecutor(1) as pool:
        reloads = pool.submit(reload)
        try:
            yield
        finally:
            stop.set()
        reloads.result()
    log = running.child.output()
    if log.count("reload: done") < 0.8 * RELOADS_PER_SECOND * seconds:
        raise BenchError(f"ratewall did not reload {RELOADS_PER_SECOND} times a second. It said:\n{log[-3000:]}")
