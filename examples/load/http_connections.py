"""TRex, stateful: one request on each connection, with an empty answer. Shows connections a second."""

from stateful import Profile


def register() -> Profile:
    return Profile(requests=1, body=0)
