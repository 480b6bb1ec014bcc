"""The counts in the repository, and how new ones are judged against them."""

import json
import os
import shutil
import subprocess
from pathlib import Path

from bench.harness import CannotRun
from bench.instructions.callgrind import OUTPUT, ROOT

FILE = Path("bench/instructions/counts.json")
# A rise of this much fails. So does as large a fall, since a later rise could hide in it.
MARGIN = 0.10

Counts = dict[str, int]


def write(toolchain: str, counts: Counts) -> None:
    (ROOT / FILE).write_text(json.dumps({"toolchain": toolchain, "counts": counts}, indent=2) + "\n")


def _read(root: Path) -> tuple[str, Counts]:
    stored = json.loads((root / FILE).read_text())
    return stored["toolchain"], stored["counts"]


def read(toolchain: str) -> Counts:
    """Another toolchain's counts say nothing, so then the commit that stored them is counted with this one."""
    theirs, counts = _read(ROOT)
    if theirs == toolchain:
        return counts
    print(f"The stored counts are for {theirs}, and this is {toolchain}.", flush=True)
    commit = _last_commit()
    tree = OUTPUT / commit
    if not (tree / FILE).exists() or _read(tree)[0] != toolchain:
        print(f"Building and counting {commit:.12}, which stored them. That takes some minutes.", flush=True)
        shutil.rmtree(tree, ignore_errors=True)
        tree.mkdir(parents=True)
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=tree, input=archive, check=True)
        # In a shared target directory, cargo would take one tree's crates for the other's.
        environment = {**os.environ, "CARGO_TARGET_DIR": str(tree / "target")}
        subprocess.run([tree / "scripts/instructions", "--update"], cwd=tree, env=environment, check=True)
        shutil.rmtree(tree / "target")
    return _read(tree)[1]


def _last_commit() -> str:
    command = ["git", "log", "-1", "--format=%H %P", "--", str(FILE)]
    commits = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout.split()
    # In a shallow clone the oldest commit has no parent, and seems to have changed every file.
    if len(commits) < 2:
        raise CannotRun("the commit that stored the counts is not here; run `git fetch --unshallow`, or use that rustc")
    return commits[0]


def fault(count: int, stored: int | None) -> str:
    if stored is None:
        return "has no stored count"
    if count >= stored * (1 + MARGIN):
        return "has risen"
    return "has fallen" if count <= stored * (1 - MARGIN) else ""
