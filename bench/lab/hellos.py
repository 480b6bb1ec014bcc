"""A program that keeps TLS handshakes waiting at a server: ADDRESS PORT CONNECTIONS SECONDS.

Each is dropped once the server has answered, by when it has done its key exchange and signed.
A client that went on would use more CPU than the server, and could not keep it busy.
"""

import contextlib
import select
import socket
import ssl
import struct
import sys
import time

_HANDSHAKE_RECORD = b"\x16"
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def _hello() -> bytes:
    outgoing = ssl.MemoryBIO()
    with contextlib.suppress(ssl.SSLWantReadError):
        ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname="bench.test").do_handshake()
    return outgoing.read()


def send(address: str, port: int, connections: int, seconds: int) -> None:
    hello, poller, end = _hello(), select.epoll(), time.monotonic() + seconds
    waiting: dict[int, socket.socket] = {}
    print("ready", flush=True)
    while time.monotonic() < end:
        while len(waiting) < connections:
            new = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            new.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            new.connect_ex((address, port))
            poller.register(new, select.EPOLLOUT)
            waiting[new.fileno()] = new
        for number, event in poller.poll(1):
            if event & select.EPOLLOUT:
                waiting[number].send(hello)
                poller.modify(number, select.EPOLLIN)
                continue
            with waiting.pop(number) as answered:
                if answered.recv(1) != _HANDSHAKE_RECORD:
                    sys.exit("the server did not answer with a handshake")


if __name__ == "__main__":
    send(sys.argv[1], *map(int, sys.argv[2:]))
