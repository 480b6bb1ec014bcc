"""The parts, by name. Each is a function whose docstring is its line in --help."""

from collections.abc import Callable

from bench.harness import Comparison, Context
from bench.parts import forwarding

PARTS: dict[str, Callable[[Context], list[Comparison]]] = {
    "forwarding": forwarding.run,
}
