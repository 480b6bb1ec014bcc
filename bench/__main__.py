"""The command line: build, run the chosen parts, and report."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import machine
from bench.harness import BenchError, CannotRun, Context
from bench.parts import CHOICES, PARTS, PROXY_PARTS
from bench.parts.forwarding import ROWS
from bench.report import Result, as_json, as_table

ROOT = Path(__file__).resolve().parent.parent
RUNS, SECONDS = 3, 2
PROXY_SECONDS = 1


def positive(text: str) -> int:
    number = int(text)
    if number < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def parse_arguments() -> argparse.Namespace:
    parts = (f"  {name}: {part.__doc__}" for name, part in PARTS.items())
    rows = (f"  of {part}: {', '.join(names)}" for part, names in ROWS.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures ratewall beside its peers.",
        epilog="\n".join(["parts:", *parts, "", "single rows:", *rows]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="or a single row; default: all parts")
    parser.add_argument("--runs", type=positive, help=f"of each contender (default {RUNS})")
    seconds = f"of each run (default {SECONDS}; with TLS {PROXY_SECONDS})"
    parser.add_argument("--seconds", type=positive, help=seconds)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    parser.add_argument("--binary", type=Path, help="measure this instead of a new release build")
    arguments = parser.parse_args()
    for name in arguments.parts:
        if name not in CHOICES:
            parser.error(f"there is no part or row {name!r}; choose from {', '.join(CHOICES)}")
    if arguments.json and not arguments.json.parent.is_dir():
        parser.error(f"--json: {arguments.json.parent} is not a directory")
    return arguments


def build() -> Path:
    if subprocess.run(
        ["cargo", "build", "--release", "--workspace", "--bins", "--examples"], cwd=ROOT, check=False
    ).returncode:
        raise BenchError("the release build failed; scripts/setup installs what it needs")
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "ratewall"


def main() -> None:
    arguments = parse_arguments()
    binary = arguments.binary.resolve() if arguments.binary else build()
    host = machine.describe()
    results: dict[str, Result] = {}
    not_run: dict[str, str] = {}
    with tempfile.TemporaryDirectory(prefix="ratewall-bench-") as scratch:
        print(host, flush=True)
        for name in arguments.parts or PARTS:
            seconds = PROXY_SECONDS if name in PROXY_PARTS else SECONDS
            context = Context(binary, Path(scratch), arguments.runs or RUNS, arguments.seconds or seconds, host)
            try:
                results[name] = Result(context.runs, context.seconds, CHOICES[name](context))
                print(as_table(name, results[name].comparisons), flush=True)
            except CannotRun as reason:
                not_run[name] = str(reason)
                print(f"{name}: NOT RUN: {reason}", flush=True)
    if arguments.json:
        arguments.json.write_text(json.dumps(as_json(host, results, not_run), indent=2) + "\n")
    if not_run and (arguments.parts or os.environ.get("CI")):
        raise BenchError(f"not run: {', '.join(not_run)}")


if __name__ == "__main__":
    try:
        main()
    except (BenchError, OSError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
