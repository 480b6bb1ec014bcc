"""UDP packets and new TCP connections through veth, beside the kernel's own limiter."""

import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from bench.harness import Comparison, Context, alternate
from bench.lab import meters, udp, web, wires
from bench.lab.network import SERVER, Lab, lab

# Raises unless so many connections, packets and clients were metered.
Check = Callable[[int, int, int], None]
Limiter = Callable[[Lab], AbstractContextManager[Check]]
# A handshake, a request, its response and a close.
FEWEST_PACKETS_PER_CONNECTION = 6


def run(context: Context) -> list[Comparison]:
    """UDP packets and new connections through veth, beside nftables with conntrack and meters"""
    limiters: dict[str, Limiter] = {"ratewall": _ratewall, "nftables": _nftables}
    offered: dict[str, list[float]] = {name: [] for name in limiters}

    def packets(name: str) -> float:
        with lab(context) as network, limiters[name](network) as check:
            flood = udp.flood(network)
            check(udp.FLOOD_CLIENTS, flood.packets, udp.FLOOD_CLIENTS)
        offered[name].append(flood.offered_per_second / 1e6)
        return flood.delivered_per_second / 1e6

    def connections(name: str) -> float:
        with lab(context) as network, web.origin(network), limiters[name](network) as check:
            tally = web.wrk(network, SERVER.address, keep_alive=False)
            check(tally.answered, FEWEST_PACKETS_PER_CONNECTION * tally.answered, 1)
        return tally.thousands_a_second()

    ours, theirs = alternate(context.runs, {name: partial(packets, name) for name in limiters})
    note = "offered: " + ", ".join(f"{name} {statistics.median(rates):.2f} Mpps" for name, rates in offered.items())
    note += "; where all of it is delivered, the sender sets the rate"
    flooded = Comparison("64-byte UDP", "Mpps", ours, theirs, note=note)
    ours, theirs = alternate(context.runs, {name: partial(connections, name) for name in limiters})
    return [flooded, Comparison("new connections", "k/s", ours, theirs)]


@contextmanager
def _ratewall(network: Lab) -> Iterator[Check]:
    with wires.through_ratewall(network, meters.policy()) as running:
        yield partial(meters.check_ratewall, running)


@contextmanager
def _nftables(network: Lab) -> Iterator[Check]:
    meters.arm_nftables(network)
    yield partial(meters.check_nftables, network)
