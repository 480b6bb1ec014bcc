"""What the stateful TRex profiles share: TRex plays the clients on its first port and the server on its second."""

import argparse
from collections.abc import Sequence
from ipaddress import IPv4Network
from typing import Any

from trex.astf import api  # type: ignore[import-not-found]

CLIENTS = IPv4Network("100.64.0.0/16")
SERVER = "198.18.0.1"
REQUEST = "GET /index.html HTTP/1.1\r\nHost: load.example\r\nUser-Agent: trex\r\nAccept: */*\r\n\r\n"


class Profile:
    """One connection a second, which TRex's -m multiplies. Each carries `requests` exchanges."""

    def __init__(self, requests: int, body: int) -> None:
        self.requests, self.body = requests, body

    def get_profile(self, tunables: Sequence[str] = (), **_: object) -> Any:
        parser = argparse.ArgumentParser()
        parser.add_argument("--requests", type=int, default=self.requests, help="on each connection (%(default)s)")
        parser.add_argument("--body", type=int, default=self.body, help="bytes in each response (%(default)s)")
        options = parser.parse_args(tunables)
        if options.requests < 1 or options.body < 0:
            parser.error("--requests must be 1 or more, and --body 0 or more")

        response = f"HTTP/1.1 200 OK\r\nContent-Length: {options.body}\r\n\r\n" + "x" * options.body
        client, server = api.ASTFProgram(), api.ASTFProgram()
        for _request in range(options.requests):
            client.send(REQUEST)
            server.recv(len(REQUEST))
            server.send(response)
            client.recv(len(response))
        server.wait_for_peer_close()

        addresses = api.ASTFIPGen(
            dist_client=api.ASTFIPGenDist(ip_range=[str(CLIENTS[1]), str(CLIENTS[-2])], distribution="seq"),
            dist_server=api.ASTFIPGenDist(ip_range=[SERVER, SERVER], distribution="seq"),
        )
        template = api.ASTFTemplate(
            client_template=api.ASTFTCPClientTemplate(program=client, ip_gen=addresses, port=80, cps=1),
            server_template=api.ASTFTCPServerTemplate(program=server),
        )
        return api.ASTFProfile(default_ip_gen=addresses, templates=template)
