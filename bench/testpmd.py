"""DPDK's own forwarder, as the cost of moving packets and nothing else."""

import re
import statistics

from bench.harness import Context, spawn

# The first report is all zeroes and the second covers the warm-up.
_WARM_UP_REPORTS = 2
_INSIDE_RATE = re.compile(r"statistics for port 1 .*?Tx-pps:\s+(\d+)\s", re.DOTALL)


def macswap_mpps(context: Context, ports: tuple[str, str], mbufs: int) -> float:
    """Millions of packets a second out of the second port, on one core."""
    machine = context.machine
    command = [
        "dpdk-testpmd",
        f"--lcores=0@{machine.control_core},1@{machine.worker_core}",
        "--no-pci",
        "--no-telemetry",
        *(["--in-memory"] if machine.hugepages else ["--no-huge", "--no-shconf", "-m1024"]),
        *(f"--vdev={port}" for port in ports),
        "--",
        "--forward-mode=macswap",
        f"--total-num-mbufs={mbufs}",
        # An endless capture would never finish flushing.
        "--no-flush-rx",
        "--no-mlockall",
        "--stats-period=1",
    ]
    with spawn(command, context.scratch) as child:

        def rates() -> list[int]:
            return [int(rate) for rate in _INSIDE_RATE.findall(child.output())][_WARM_UP_REPORTS:]

        child.wait_until(lambda: len(rates()) >= context.seconds, context.seconds)
        return statistics.mean(rates()[: context.seconds]) / 1e6
