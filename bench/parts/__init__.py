"""The parts, by name. Each is a function whose docstring is its line in --help."""

from collections.abc import Callable

from bench.harness import Comparison, Context
from bench.parts import accuracy, engine, forwarding, http, idle, kernel, latency, pool, storm, tls, wan, watched

Part = Callable[[Context], list[Comparison]]

# These have several cases to a run, and so shorter ones.
PROXY_PARTS: dict[str, Part] = {"tls": tls.run, "idle": idle.run, "storm": storm.run}

PARTS: dict[str, Part] = {
    "forwarding": forwarding.run,
    "million": forwarding.million,
    "unkind": forwarding.unkind,
    "limiting": forwarding.limiting,
    "watched": watched.run,
    "scale": engine.scale,
    "costs": engine.costs,
    "policy-size": engine.policy_size,
    "keyed-rules": engine.keyed_rules,
    "refusing": engine.refusing,
    "pool": pool.run,
    "workers": engine.workers,
    "footprint": engine.footprint,
    "http": http.run,
    "kernel": kernel.run,
    "latency": latency.run,
    "accuracy": accuracy.run,
    **PROXY_PARTS,
    "wan": wan.run,
}

# What can be asked for: the parts, and single rows of some.
CHOICES: dict[str, Part] = PARTS | {name: row for rows in forwarding.ROWS.values() for name, row in rows.items()}
