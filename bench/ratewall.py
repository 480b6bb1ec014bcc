"""Running the real binary, and reading its counters."""

import json
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.harness import PATIENCE_SECONDS, BenchError, Child, Context, spawn

_STALEST_SECONDS = 0.1


@dataclass(frozen=True)
class Snapshot:
    seconds: float
    stats: dict[str, Any]


@dataclass(frozen=True)
class Ratewall:
    binary: Path
    socket: Path
    config: Path
    # The part of the config that is read only at start.
    settings: str
    child: Child

    def reload(self, policy: str) -> None:
        """Asks for a new policy, and does not wait for it."""
        draft = self.config.with_suffix(".new")
        draft.write_text(self.settings + policy)
        draft.replace(self.config)
        self.child.process.send_signal(signal.SIGHUP)

    def try_snapshot(self) -> Snapshot | None:
        command = [str(self.binary), "stats", "--json", "--socket", str(self.socket)]
        answer = subprocess.run(command, capture_output=True, timeout=PATIENCE_SECONDS, check=False)
        now = time.monotonic()
        return None if answer.returncode else Snapshot(now, json.loads(answer.stdout))

    def snapshot(self) -> Snapshot:
        snapshot = self.try_snapshot()
        if snapshot is None:
            raise BenchError("ratewall stopped answering")
        return snapshot

    def reset_stats(self) -> None:
        command = [str(self.binary), "reset-stats", "--socket", str(self.socket)]
        subprocess.run(command, capture_output=True, timeout=PATIENCE_SECONDS, check=True)

    def settled(self) -> Snapshot:
        """Holds all that has happened until now."""
        time.sleep(_STALEST_SECONDS)
        return self.snapshot()


@contextmanager
def running(context: Context, ports: tuple[str, str], policy: str, prefix: Sequence[str] = ()) -> Iterator[Ratewall]:
    """One worker between the outside and inside `ports`, enforcing `policy`: TOML that continues [dataplane]."""
    socket = context.scratch / "control.sock"
    config = context.scratch / "ratewall.toml"
    settings = f"""
[control]
socket = {json.dumps(str(socket))}

[log]
syslog = "off"

[dataplane]
outside = {json.dumps(ports[0])}
inside = {json.dumps(ports[1])}
cores = [{context.machine.worker_core}]
hugepages = "{"on" if context.machine.hugepages else "off"}"
"""
    config.write_text(settings + policy)
    with spawn([*prefix, str(context.binary), "run", "--config", str(config)], context.scratch, "ratewall") as child:
        ratewall = Ratewall(context.binary, socket, config, settings, child)
        child.wait_until(lambda: ratewall.try_snapshot() is not None)
        yield ratewall
