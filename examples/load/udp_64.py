"""TRex, stateless: the smallest frames, from 1,000 clients. Shows the cost of a packet."""

from stateless import Profile


def register() -> Profile:
    return Profile({64: 1}, clients=1_000)
