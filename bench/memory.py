"""Running the worker loop on in-memory ports (dataplane/worker/examples/memory)."""

import json
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bench.harness import PATIENCE_SECONDS, BenchError, Context

Stats = dict[str, Any]


@dataclass(frozen=True)
class Load:
    traffic: str
    flows: int
    policy: str
    # Raises unless the statistics show that the run did what it claims to.
    check: Callable[[Stats], None]
    workers: int = 1
    checksum_offload: bool = False
    room: int = 1_000_000
    # Whether the ports answer ARP, reply from the server that was chosen, and sample what they are sent.
    hosts: bool = False


@dataclass(frozen=True)
class Result:
    mpps: float
    ns_per_packet: float
    bytes: int
    # With `hosts`, by side: how many sampled frames named each inside endpoint.
    samples: dict[str, dict[str, int]]


def measure(context: Context, load: Load) -> Result:
    config = context.scratch / "memory.toml"
    room = max(load.room, load.flows)
    cores = context.machine.cores[-load.workers :]
    config.write_text(f"[dataplane]\ncores = {cores}\nmax_flows = {room}\nmax_keys = {room}\n{load.policy}")
    program = context.binary.parent / "examples" / "memory"
    # With no kernel and no start-up in it, a short run is as steady as a long one.
    command = [str(program), str(config), load.traffic, str(load.flows), str(context.seconds / 4)]
    command += ["offload"] if load.checksum_offload else []
    command += ["hosts"] if load.hosts else []
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, check=False)
    if done.returncode:
        raise BenchError(f"the in-memory run failed: {done.stderr}")
    result = json.loads(done.stdout)
    load.check(result["stats"])
    return Result(result["mpps"], result["ns_per_packet"], result["bytes"], result["samples"])
