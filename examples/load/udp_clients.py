"""TRex, stateless: the smallest frames, from a million clients in random order. Shows the cost of cache misses."""

from stateless import Profile


def register() -> Profile:
    return Profile({64: 1}, clients=1_000_000, order="random")
