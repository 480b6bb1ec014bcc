"""TRex, stateless: frames of 64, 594 and 1,518 bytes at 7:4:1, from 10,000 clients. Shows bandwidth."""

from stateless import Profile


def register() -> Profile:
    return Profile({64: 7, 594: 4, 1518: 1}, clients=10_000)
