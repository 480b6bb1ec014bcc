"""A server of long bodies, run as a program in the server's namespace: bulk.py PORT [CERTIFICATE].

GET /BYTES sends so many. PUT /SECONDS/NAME reads for so long, and then prints the name and the bytes that came.
"""

import socket
import ssl
import sys
import threading
import time
from contextlib import suppress

_BLOCK = memoryview(bytes(1 << 18))


def _send(connection: socket.socket, count: int) -> None:
    connection.sendall(f"HTTP/1.1 200 OK\r\nContent-Length: {count}\r\nConnection: close\r\n\r\n".encode())
    for sent in range(0, count, len(_BLOCK)):
        connection.sendall(_BLOCK[: count - sent])


def _count(connection: socket.socket, seconds: float) -> int:
    end, total, buffer = time.monotonic() + seconds, 0, bytearray(len(_BLOCK))
    with suppress(TimeoutError):
        while (left := end - time.monotonic()) > 0:
            connection.settimeout(left)
            if not (count := connection.recv_into(buffer)):
                raise ConnectionError("the upload broke off")
            total += count
    return total


def _serve(connection: socket.socket, tls: ssl.SSLContext | None) -> None:
    with suppress(OSError), tls.wrap_socket(connection, server_side=True) if tls else connection as stream:
        received = b""
        while b"\r\n\r\n" not in received:
            if not (more := stream.recv(4096)):
                return
            received += more
        head, _, body = received.partition(b"\r\n\r\n")
        method, target = head.decode().split()[:2]
        if method == "GET":
            _send(stream, int(target[1:]))
        else:
            _, seconds, name = target.split("/")
            sys.stdout.write(f"{name} {len(body) + _count(stream, float(seconds))}\n")
            sys.stdout.flush()


def main(port: str, certificate: str = "") -> None:
    tls = None
    if certificate:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certificate)
    with socket.create_server(("", int(port)), family=socket.AF_INET6, dualstack_ipv6=True) as listener:
        while True:
            threading.Thread(target=_serve, args=(listener.accept()[0], tls), daemon=True).start()


if __name__ == "__main__":
    main(*sys.argv[1:])
