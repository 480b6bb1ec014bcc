"""DPDK's own forwarder, as the cost of moving packets and nothing else."""

import re
import statistics
from collections.abc import Sequence

from bench.harness import Child, Context, spawn

# The first report is all zeroes and the second covers the warm-up.
_WARM_UP_REPORTS = 2
_INSIDE_RATE = re.compile(r"statistics for port 1 .*?Tx-pps:\s+(\d+)\s", re.DOTALL)


def command(context: Context, ports: Sequence[str], mbufs: int, mode: str, core: int) -> list[str]:
    """Runs the forwarding `mode` on `core`, with a report every second."""
    machine = context.machine
    return [
        "dpdk-testpmd",
        f"--lcores=0@{machine.control_core},1@{core}",
        "--no-pci",
        "--no-telemetry",
        *(["--in-memory"] if machine.hugepages else ["--no-huge", "--no-shconf", f"-m{max(1024, mbufs * 3 // 1024)}"]),
        *(f"--vdev={port}" for port in ports),
        "--",
        f"--forward-mode={mode}",
        f"--total-num-mbufs={mbufs}",
        # An endless capture would never finish flushing.
        "--no-flush-rx",
        "--no-mlockall",
        "--stats-period=1",
    ]


def is_forwarding(child: Child) -> bool:
    return "statistics for port 0" in child.output()


def macswap_mpps(context: Context, ports: tuple[str, str], mbufs: int) -> float:
    """Millions of packets a second out of the second port, on one core."""
    with spawn(command(context, ports, mbufs, "macswap", context.machine.worker_core), context.scratch) as child:

        def rates() -> list[int]:
            return [int(rate) for rate in _INSIDE_RATE.findall(child.output())][_WARM_UP_REPORTS:]

        child.wait_until(lambda: len(rates()) >= context.seconds, context.seconds)
        return statistics.mean(rates()[: context.seconds]) / 1e6
