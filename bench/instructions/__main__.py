"""The command line: count, and compare or store."""

import argparse
import os
import subprocess
import sys

from bench.harness import BenchError, CannotRun
from bench.instructions import callgrind, stored
from bench.instructions.rows import ROWS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/instructions",
        description=f"Counts the engine's instructions, and fails if they are {stored.MARGIN:.0%} off {stored.FILE}.",
        epilog=f"Each row leaves {callgrind.profile_of('ROW')}, for callgrind_annotate or KCachegrind.",
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: all of {', '.join(ROWS)}")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--update", action="store_true", help="store the counts of all rows")
    mode.add_argument("--release", action="store_true", help="count a release build, and compare nothing")
    arguments = parser.parse_args()
    for name in arguments.rows:
        if name not in ROWS:
            parser.error(f"there is no row {name!r}; choose from {', '.join(ROWS)}")
    if arguments.rows and arguments.update:
        parser.error("--update stores all rows, so that they are of one commit; name none")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    toolchain = callgrind.toolchain()
    compares = not (arguments.update or arguments.release)
    before = stored.read(toolchain) if compares else {}
    program = callgrind.build(arguments.release)
    counts: stored.Counts = {}
    for name in arguments.rows or ROWS:
        counts[name] = count = callgrind.count(program, name)
        change = f", {count / before[name] - 1:+.1%} from {before[name]:,}" if name in before else ""
        print(f"{name:<10} {count:6,} for a {ROWS[name].unit}{change}", flush=True)
    if arguments.update:
        stored.write(toolchain, counts)
    faults = [f"{name} {fault}" for name, count in counts.items() if (fault := stored.fault(count, before.get(name)))]
    if compares and faults:
        raise BenchError(
            f"{', '.join(faults)}. If that is meant, run `scripts/instructions --update` and commit {stored.FILE}. "
            f"To see where the instructions go, run `callgrind_annotate {callgrind.profile_of('ROW')}`"
        )


if __name__ == "__main__":
    try:
        main()
    except CannotRun as reason:
        print(f"instructions: NOT RUN: {reason}", file=sys.stderr)
        sys.exit(1 if os.environ.get("CI") else 0)
    except (BenchError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"instructions: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
