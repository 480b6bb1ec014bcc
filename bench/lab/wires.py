"""The contenders that are a piece of wire: DPDK on af_xdp."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from bench import policies, ratewall, testpmd
from bench.harness import BenchError
from bench.lab.network import Lab

PORTS = ("net_af_xdp0,iface=outside", "net_af_xdp1,iface=inside")
_MBUFS = 16_384


def through_ratewall(lab: Lab, policy: str) -> AbstractContextManager[ratewall.Ratewall]:
    return ratewall.running(lab.context, PORTS, policy, lab.wall.prefix)


@contextmanager
def through_testpmd(lab: Lab) -> Iterator[None]:
    with lab.wall.spawn(*testpmd.command(lab.context, PORTS, _MBUFS, "io", lab.context.machine.worker_core)) as child:
        child.wait_until(lambda: testpmd.is_forwarding(child))
        yield


def check_counted(stats: dict[str, Any], least: dict[str, int]) -> None:
    """Each named limit saw at least so much, and refused nothing."""
    for name, count in least.items():
        found = policies.limit(stats, name)
        if found["matched"] < count or found["exceeded"]:
            raise BenchError(f"{name} should match {count} and refuse none: {found}")
