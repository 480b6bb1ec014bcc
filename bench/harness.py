"""What every part shares: alternating runs, and child processes that always end."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bench.machine import Machine

ROOT = Path(__file__).resolve().parent.parent
PATIENCE_SECONDS = 60


class BenchError(Exception):
    """A run that cannot be made, or whose result cannot be trusted."""


class CannotRun(BenchError):
    """This machine or user lacks what a part needs. The other parts still run."""


@dataclass(frozen=True)
class Context:
    binary: Path
    scratch: Path
    runs: int
    seconds: int
    machine: Machine
    # For the wan part: patterns for the names of its rows, and a directory for captures.
    rows: tuple[str, ...] = ("*",)
    pcaps: Path | None = None


@dataclass(frozen=True)
class Series:
    name: str
    samples: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def spread(self) -> float:
        """The range of the samples, as a fraction of their median."""
        return (max(self.samples) - min(self.samples)) / self.median if self.median else 0


@dataclass(frozen=True)
class Comparison:
    case: str
    unit: str
    subject: Series
    peer: Series
    # What else a reader needs to judge the figures.
    note: str = field(default="", kw_only=True)
    # The least that the ratio should be.
    target: float | None = field(default=None, kw_only=True)

    @property
    def ratio(self) -> float:
        """The median over runs of the ratio within a run, where both met much the same noise."""
        return statistics.median(a / b for a, b in zip(self.subject.samples, self.peer.samples, strict=True))


def alternate(runs: int, contenders: Mapping[str, Callable[[], float]]) -> list[Series]:
    """Measures each in turn, reversing the order every run so that drift favours none."""
    series = [Series(name, []) for name in contenders]
    for run in range(runs):
        for each in series[:: -1 if run % 2 else 1]:
            sample = contenders[each.name]()
            if sample <= 0:
                raise BenchError(f"{each.name} did no work")
            each.samples.append(sample)
            print(f"  run {run + 1}/{runs}: {each.name} {sample:.2f}", file=sys.stderr)
    return series


@dataclass(frozen=True)
class Child:
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def wait_until(self, is_ready: Callable[[], bool], extra_seconds: float = 0) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS + extra_seconds
        while not is_ready():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"{self.name} ended or hung. It said:\n{self.output()[-3000:]}")
            time.sleep(0.05)


@contextmanager
def spawn(command: Sequence[str], scratch: Path, name: str = "") -> Iterator[Child]:
    name = name or Path(command[0]).name
    log = scratch / f"{name}.log"
    with log.open("wb") as output:
        try:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        except FileNotFoundError:
            raise BenchError(f"{command[0]} is missing; run scripts/setup bench") from None
    try:
        yield Child(name, process, log)
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
