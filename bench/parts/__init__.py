"""The parts, by name. Each is a function whose docstring is its line in --help."""

from collections.abc import Callable

from bench.harness import Comparison, Context
from bench.parts import engine, forwarding

PARTS: dict[str, Callable[[Context], list[Comparison]]] = {
    "forwarding": forwarding.run,
    "scale": engine.scale,
    "costs": engine.costs,
    "policy-size": engine.policy_size,
    "refusing": engine.refusing,
    "workers": engine.workers,
    "footprint": engine.footprint,
}
