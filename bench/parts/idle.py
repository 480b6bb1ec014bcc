"""What idle TLS connections cost the proxy, in speed and in memory."""

import re
import resource
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from bench.harness import BenchError, CannotRun, Comparison, Context, Series, alternate
from bench.lab import https, web, wires
from bench.lab.network import Lab, lab
from bench.ratewall import Ratewall

FEW, MANY = 100, 10_000
BUDGET_KB = 32
# A connection gives its buffers' pages back after a quiet second.
_SETTLE_SECONDS = 2
_OPENED_EVERY_10_MS = 20


@dataclass(frozen=True)
class _Wall:
    """One of two that share the worker core. It is stopped between its turns, so as not to slow the other."""

    network: Lab
    running: Ratewall
    protocol: str
    idle: int
    kilobytes_each: float

    def rate(self) -> float:
        with _resumed(self.running):
            before = self.running.settled().stats["requests"]["admitted"]
            work = https.keep_alive(self.network, https.SERVICE, self.protocol)
            stats = self.running.settled().stats
        wires.check_counted(stats, {https.LIMIT: before + work.requests})
        if stats["proxy"]["clients"] < self.idle:
            raise BenchError(f"{self.idle} connections should still be open: {stats['proxy']}")
        return work.thousands_a_second


def run(context: Context) -> list[Comparison]:
    """HTTPS and HTTP/2 with 10,000 idle connections open, beside 100, and the memory of each"""
    _allow_files(MANY + 1_000)
    # There may not be enough for two.
    context = replace(context, machine=replace(context.machine, hugepages=False))
    comparisons = []
    for protocol, name in https.PROTOCOLS.items():
        with _wall(context, protocol, FEW) as few, _wall(context, protocol, MANY) as many:
            rates = alternate(context.runs, {f"{wall.idle:,} idle": wall.rate for wall in (many, few)})
        used, budget = Series("ratewall", [many.kilobytes_each]), Series("budget", [BUDGET_KB])
        comparisons += [Comparison(name, "k/s", *rates), Comparison(f"an idle {name} connection", "KB", used, budget)]
    return comparisons


def _allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < count:
        raise CannotRun(f"it needs {count} open files; raise `ulimit -Hn`")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count), hard))


@contextmanager
def _wall(context: Context, protocol: str, idle: int) -> Iterator[_Wall]:
    scratch = context.scratch / f"idle-{idle}"
    scratch.mkdir(exist_ok=True)
    with ExitStack() as stack:
        network = stack.enter_context(lab(replace(context, scratch=scratch)))
        stack.enter_context(web.origin(network))
        running = stack.enter_context(https.through_ratewall(network))
        before = _resident_kilobytes(running)
        # Each client makes one request, and would make its second after an hour.
        options = [f"--clients={idle}", f"--requests={2 * idle}", "--rps=0.0003"]
        options += [f"--rate={_OPENED_EVERY_10_MS}", "--rate-period=10ms"]
        holder = stack.enter_context(network.client.spawn(*https.command(https.SERVICE, protocol, *options)))
        holder.wait_until(lambda: running.settled().stats["requests"]["admitted"] >= idle)
        time.sleep(_SETTLE_SECONDS if idle == MANY else 0)
        wall = _Wall(network, running, protocol, idle, (_resident_kilobytes(running) - before) / idle)
        stack.callback(running.child.process.send_signal, signal.SIGCONT)
        running.child.process.send_signal(signal.SIGSTOP)
        yield wall


@contextmanager
def _resumed(running: Ratewall) -> Iterator[None]:
    running.child.process.send_signal(signal.SIGCONT)
    yield
    running.child.process.send_signal(signal.SIGSTOP)


def _resident_kilobytes(running: Ratewall) -> float:
    status = Path(f"/proc/{running.child.process.pid}/status").read_text()
    return int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) * 1.024
