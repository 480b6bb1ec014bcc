"""The command line: build, run the chosen parts, and report."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from bench import machine
from bench.harness import ROOT, BenchError, CannotRun, Context
from bench.parts import CHOICES, PARTS, PROXY_PARTS, wan
from bench.parts.forwarding import ROWS
from bench.report import Result, as_json, as_table

RUNS, SECONDS = 3, 2
# Runs and seconds, for the parts that have their own.
DEFAULTS = {**dict.fromkeys(PROXY_PARTS, (RUNS, 1)), "wan": (1, wan.LONGEST_SECONDS)}


def positive(text: str) -> int:
    number = int(text)
    if number < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def parse_arguments() -> argparse.Namespace:
    parts = (f"  {name}: {part.__doc__}" for name, part in PARTS.items())
    rows = (f"  of {part}: {', '.join(names)}" for part, names in ROWS.items())
    wan_rows = textwrap.wrap(
        " ".join(wan.ROWS), 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures ratewall beside its peers.",
        epilog="\n".join(["parts:", *parts, "", "single rows:", *rows, "", "rows of wan:", *wan_rows]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="or a single row; default: all parts")
    parser.add_argument("--runs", type=positive, help=f"of each contender (default {RUNS}; for wan 1)")
    seconds = f"of each run (default {SECONDS}; with TLS 1); the rows of wan have their own, which this can shorten"
    parser.add_argument("--seconds", type=positive, help=seconds)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    parser.add_argument("--binary", type=Path, help="measure this instead of a new release build")
    parser.add_argument(
        "--rows", default="*", metavar="PATTERN,...", help="only these rows of wan, such as '300M-*-up'"
    )
    parser.add_argument("--pcaps", type=Path, metavar="DIRECTORY", help="keep captures of wan's transfers here")
    arguments = parser.parse_args()
    arguments.rows = tuple(arguments.rows.split(","))
    for pattern in arguments.rows:
        if not wan.chosen((pattern,)):
            parser.error(f"--rows: no row of wan is like {pattern!r}; choose from {', '.join(wan.ROWS)}")
    if arguments.pcaps:
        # Commands in the lab start in another directory.
        arguments.pcaps = arguments.pcaps.resolve()
        if not arguments.pcaps.is_dir():
            parser.error(f"--pcaps: {arguments.pcaps} is not a directory")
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
            runs, seconds = DEFAULTS.get(name, (RUNS, SECONDS))
            runs, seconds = arguments.runs or runs, arguments.seconds or seconds
            context = Context(binary, Path(scratch), runs, seconds, host, arguments.rows, arguments.pcaps)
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
