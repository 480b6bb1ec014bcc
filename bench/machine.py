"""The machine that a result belongs to."""

import os
import platform
import subprocess
from dataclasses import dataclass
from pathlib import Path

# Every contender gets hugepages, or none does.
ENOUGH_HUGEPAGES_KIB = 1 << 20


@dataclass(frozen=True)
class Machine:
    cpu: str
    cores: list[int]
    kernel: str
    dpdk: str
    hugepages: bool

    @property
    def control_core(self) -> int:
        return self.cores[0]

    @property
    def worker_core(self) -> int:
        return self.cores[-1]

    def __str__(self) -> str:
        memory = "hugepages" if self.hugepages else "no hugepages"
        software = f"Linux {self.kernel}, DPDK {self.dpdk}"
        return f"{self.cpu}, {len(self.cores)} cores, {software}, {memory}"


def _fields(path: str) -> dict[str, str]:
    lines = (line.partition(":") for line in Path(path).read_text().splitlines())
    return {name.strip(): value.strip() for name, _, value in lines}


def free_hugepages_kib() -> int:
    memory = _fields("/proc/meminfo")
    return int(memory.get("HugePages_Free", "0")) * int(memory.get("Hugepagesize", "0").split()[0])


def describe() -> Machine:
    version = ["pkg-config", "--modversion", "libdpdk"]
    return Machine(
        cpu=_fields("/proc/cpuinfo").get("model name", platform.machine()),
        cores=sorted(os.sched_getaffinity(0)),
        kernel=platform.release(),
        dpdk=subprocess.run(version, capture_output=True, text=True, check=False).stdout.strip(),
        hugepages=free_hugepages_kib() >= ENOUGH_HUGEPAGES_KIB,
    )
