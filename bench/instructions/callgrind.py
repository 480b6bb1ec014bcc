"""Building dataplane/engine/examples/instructions.rs, and running it under callgrind."""

import json
import os
import re
import subprocess
from pathlib import Path

from bench import policies
from bench.harness import BenchError
from bench.instructions.rows import ROWS

ROOT = Path(__file__).resolve().parents[2]
OUTPUT = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "instructions"

# Only these are built as for a release. All else is shared with the tests' build, which keeps a cold run short.
_OPTIMISED = ("ratewall-base", "ratewall-limits", "ratewall-engine")
_SETTINGS = ("opt-level=3", "debug-assertions=false", "overflow-checks=false", "codegen-units=1", "incremental=false")


def toolchain() -> str:
    """What moves the counts, other than the source. The engine picks AVX2 at run time."""
    version = subprocess.run(["rustc", "-vV"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    release, host = (re.findall(rf"^{field}: (.*)", version, re.MULTILINE)[0] for field in ("release", "host"))
    vectors = "avx2" if "avx2" in Path("/proc/cpuinfo").read_text().split() else ""
    return " ".join(filter(None, ("rustc", release, host, vectors, os.environ.get("RUSTFLAGS"))))


def build(is_release: bool) -> Path:
    overrides = [f"--config=profile.dev.package.{name}.{setting}" for name in _OPTIMISED for setting in _SETTINGS]
    command = ["cargo", "build", "--workspace", "--locked", "--example", "instructions"]
    command += ["--message-format=json-render-diagnostics", *(["--release"] if is_release else overrides)]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise BenchError("the build failed; scripts/setup installs what it needs")
    return Path(next(filter(None, (json.loads(line).get("executable") for line in done.stdout.splitlines()))))


def profile_of(name: str) -> Path:
    return OUTPUT / f"{name}.callgrind"


def count(program: Path, name: str) -> int:
    """The instructions for one of the row's units."""
    row, config, profile = ROWS[name], OUTPUT / f"{name}.toml", profile_of(name)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    config.write_text(f"[dataplane]\nmax_flows = {4 * row.flows}\nmax_keys = {8 * row.flows}\n{row.policy}")
    command = ["valgrind", "--quiet", "--tool=callgrind", "--toggle-collect=*counted_round*"]
    command += [f"--callgrind-out-file={str(profile).replace('%', '%%')}", str(program)]
    command += [str(config), row.traffic, str(row.flows), str(row.laps), *row.framing]
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except FileNotFoundError:
        raise BenchError("valgrind is missing; run scripts/setup") from None
    if done.returncode:
        raise BenchError(f"{name} failed: {done.stderr}")
    stats = json.loads(done.stdout)
    policies.check_packets(stats, row.limits, row.drops)
    row.check(stats)
    total = int(re.findall(r"^(?:summary|totals): (\d+)", profile.read_text(), re.MULTILINE)[0])
    if not total:
        raise BenchError(f"callgrind did not find counted_round in {program}; it must keep its symbols")
    received: int = stats["packets"]["received"]
    return round(total * row.packets / received)
