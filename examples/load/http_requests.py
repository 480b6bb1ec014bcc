"""TRex, stateful: 100 requests on each connection, answered with 1,000 bytes. Shows requests a second."""

from stateful import Profile


def register() -> Profile:
    return Profile(requests=100, body=1_000)
