"""HAProxy and nginx as proxies on the worker core, each with a request limit for every client."""

import re
import socket
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.harness import BenchError, Child
from bench.lab import https, web
from bench.lab.network import CLIENT, SERVER, Lab


@dataclass(frozen=True)
class Limit:
    rate: int
    burst: int


def through_haproxy(lab: Lab, limit: Limit, offered: int | None = None) -> web.Tally:
    with haproxy(lab, limit):
        tally = web.wrk(lab, CLIENT.gateway, rate=offered)
        check_haproxy(lab, tally.answered - tally.refused)
    return tally


def through_nginx(lab: Lab, limit: Limit, offered: int | None = None) -> web.Tally:
    with nginx(lab, limit):
        tally = web.wrk(lab, CLIENT.gateway, rate=offered)
        check_nginx(lab, "http")
    return tally


@contextmanager
def haproxy(lab: Lab, limit: Limit, certificate: Path | None = None, also_at: str = "") -> Iterator[Child]:
    """Its sliding window is as long as one burst takes to refill, and counts only what it admits.

    The usual http_req_rate counts refusals too, and so admits next to nothing under overload.
    """
    lab.address_the_wall()
    control = lab.context.scratch / "haproxy.sock"
    config = lab.context.scratch / "haproxy.cfg"
    port, tls = (https.PORT, f'ssl crt "{certificate}" alpn h2,http/1.1') if certificate else (web.PORT, "")
    config.write_text(f"""
        global
            nbthread 1
            maxconn 400
            stats socket "{control}"
        defaults
            mode http
            timeout connect 10s
            timeout client 60s
            timeout server 60s
            http-reuse always
        listen wall
            bind {CLIENT.gateway}:{port} {tls}
            {f"bind {also_at}:{port} {tls}" if also_at else ""}
            {"option forwardfor" if certificate else ""}
            stick-table type ip size 1m expire 5m store gpc0,gpc0_rate({1000 * limit.burst // limit.rate}ms)
            http-request track-sc0 src
            http-request deny deny_status 429 if {{ sc_gpc0_rate(0) ge {limit.burst} }}
            http-request sc-inc-gpc0(0)
            server origin {SERVER.address}:{web.PORT}\n""")
    with lab.wall.spawn("haproxy", "-db", "-f", str(config), core=lab.context.machine.worker_core) as child:
        child.wait_until(lambda: lab.wall.is_listening(port))
        yield child


def check_haproxy(lab: Lab, admitted: int) -> None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(lab.context.scratch / "haproxy.sock"))
        connection.sendall(b"show table wall\n")
        table = connection.makefile().read()
    counted = re.search(r"gpc0=(\d+)", table)
    if not counted or int(counted[1]) < admitted:
        raise BenchError(f"HAProxy's stick table did not count {admitted} requests:\n{table}")


def nginx(lab: Lab, limit: Limit, certificate: Path | None = None) -> AbstractContextManager[Child]:
    lab.address_the_wall()
    tls = f"""
        listen {https.PORT} ssl http2;
        ssl_protocols TLSv1.3;
        ssl_certificate "{certificate}";
        ssl_certificate_key "{certificate}";
        proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;"""
    # nginx admits one request more than its burst.
    http = f"""
        limit_req_zone $binary_remote_addr zone=clients:10m rate={limit.rate}r/s;
        upstream origin {{
            server {SERVER.address}:{web.PORT};
            keepalive {web.CONNECTIONS};
            keepalive_requests 1000000000;
        }}
        server {{
            listen {web.PORT};
            {tls if certificate else ""}
            limit_req zone=clients burst={limit.burst - 1} nodelay;
            limit_req_status 429;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            location / {{ proxy_pass http://origin; }}
            location = /verdict {{ proxy_pass http://origin; add_header Verdict $limit_req_status always; }}
        }}"""
    return web.nginx(lab.wall, lab.context.machine.worker_core, http)


def check_nginx(lab: Lab, scheme: str) -> None:
    """It has no counters, and a log would slow it, so one more request asks for the limit's verdict."""
    head = lab.client.run("curl", "-q", "-ksSI", "--http1.1", "--noproxy", "*", f"{scheme}://{CLIENT.gateway}/verdict")
    if not re.search(r"^Verdict: (PASSED|REJECTED)$", head, re.MULTILINE):
        raise BenchError(f"nginx's limit_req was not armed:\n{head}")
