"""Keep-alive requests from wrk to nginx, under a client limit that is too high to refuse."""

from collections.abc import Callable
from functools import partial

from bench.harness import Comparison, Context, alternate
from bench.lab import proxies, web, wires
from bench.lab.network import SERVER, Lab, lab

LIMIT = proxies.Limit(rate=1_000_000, burst=1_000_000)


def run(context: Context) -> list[Comparison]:
    """wrk to nginx through af_xdp on veth, beside testpmd, HAProxy and nginx as a proxy"""
    contenders: dict[str, Callable[[Lab], web.Tally]] = {
        "ratewall": _through_ratewall,
        "testpmd": _through_testpmd,
        "HAProxy": partial(proxies.through_haproxy, limit=LIMIT),
        "nginx": partial(proxies.through_nginx, limit=LIMIT),
    }
    subject, *peers = alternate(context.runs, {name: partial(_rate, context, way) for name, way in contenders.items()})
    return [Comparison(f"beside {peer.name}", "k requests/s", subject, peer) for peer in peers]


def _rate(context: Context, way: Callable[[Lab], web.Tally]) -> float:
    with lab(context) as network, web.origin(network):
        return way(network).thousands_a_second()


def _through_ratewall(network: Lab) -> web.Tally:
    with wires.through_ratewall(network, f"[client]\nrequests_per_second = {LIMIT.rate}\n") as running:
        tally = web.wrk(network, SERVER.address)
        wires.check_counted(running.snapshot().stats, {"client.requests_per_second": tally.answered})
    return tally


def _through_testpmd(network: Lab) -> web.Tally:
    with wires.through_testpmd(network):
        return web.wrk(network, SERVER.address)
