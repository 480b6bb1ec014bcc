"""HAProxy and nginx as proxies on the worker core, each with a request limit for every client."""

import re
import socket
from dataclasses import dataclass

from bench.harness import BenchError
from bench.lab import web
from bench.lab.network import CLIENT, SERVER, Lab


@dataclass(frozen=True)
class Limit:
    rate: int
    burst: int


def through_haproxy(lab: Lab, limit: Limit, offered: int | None = None) -> web.Tally:
    """Its sliding window is as long as one burst takes to refill, and counts only what it admits.

    The usual http_req_rate counts refusals too, and so admits next to nothing under overload.
    """
    lab.address_the_wall()
    control = lab.context.scratch / "haproxy.sock"
    config = lab.context.scratch / "haproxy.cfg"
    config.write_text(f"""
        global
            nbthread 1
            maxconn 400
            stats socket "{control}"
        defaults
            mode http
            timeout connect 10s
            timeout client 10s
            timeout server 10s
            http-reuse always
        listen wall
            bind {CLIENT.gateway}:{web.PORT}
            stick-table type ip size 1m expire 5m store gpc0,gpc0_rate({1000 * limit.burst // limit.rate}ms)
            http-request track-sc0 src
            http-request deny deny_status 429 if {{ sc_gpc0_rate(0) ge {limit.burst} }}
            http-request sc-inc-gpc0(0)
            server origin {SERVER.address}:{web.PORT}\n""")
    with lab.wall.spawn("haproxy", "-db", "-f", str(config), core=lab.context.machine.worker_core) as child:
        child.wait_until(lambda: lab.wall.is_listening(web.PORT))
        tally = web.wrk(lab, CLIENT.gateway, rate=offered)
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(control))
            connection.sendall(b"show table wall\n")
            table = connection.makefile().read()
    counted = re.search(r"gpc0=(\d+)", table)
    if not counted or int(counted[1]) < tally.answered - tally.refused:
        raise BenchError(f"HAProxy's stick table did not count {tally}:\n{table}")
    return tally


def through_nginx(lab: Lab, limit: Limit, offered: int | None = None) -> web.Tally:
    lab.address_the_wall()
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
            limit_req zone=clients burst={limit.burst - 1} nodelay;
            limit_req_status 429;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            location / {{ proxy_pass http://origin; }}
            location = /verdict {{ proxy_pass http://origin; add_header Verdict $limit_req_status always; }}
        }}"""
    with web.nginx(lab.wall, lab.context.machine.worker_core, http):
        tally = web.wrk(lab, CLIENT.gateway, rate=offered)
        # It has no counters, and a log would slow it, so one more request asks for the limit's verdict.
        head = lab.client.run("curl", "-q", "-sSI", "--noproxy", "*", f"http://{CLIENT.gateway}:{web.PORT}/verdict")
    if not re.search(r"^Verdict: (PASSED|REJECTED)$", head, re.MULTILINE):
        raise BenchError(f"nginx's limit_req was not armed:\n{head}")
    return tally
