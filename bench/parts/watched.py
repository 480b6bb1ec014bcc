"""What it costs the packet path to have every statistic on, and every front end asking for them."""

import base64
import http.client
import os
import secrets
import socket
import ssl
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from bench import capture, policies, ratewall
from bench.harness import PATIENCE_SECONDS, BenchError, Comparison, Context, alternate
from bench.parts.forwarding import FLOW_COUNTS, WARM_UP_SECONDS

HOST = "127.0.0.1"
USER = "bench"
# The page's messages, each with a part of its answer. The page itself asks for the config less often.
PAGE_POLL = {
    '{"command": "stats"}': b"top_clients",
    '{"command": "limited"}': b"blocks",
    '{"command": "get", "key": []}': b"global",
}
NOTE = "stats, /metrics, Kemp's stats and the page's poll, each once a second; the target is a ratio of 0.90"

Ports = tuple[str, str]


def run(context: Context) -> list[Comparison]:
    """as forwarding, with top clients, logs, the API and metrics on and polled, beside none of them"""
    return [_compare(context, flows) for flows in FLOW_COUNTS]


def _compare(context: Context, flows: int) -> Comparison:
    path = context.scratch / f"{flows}.pcap"
    capture.write_flows(path, capture.Traffic(flows))
    ports = (f"net_pcap0,rx_pcap={path},infinite_rx=1", "net_null0,no-rx=1")
    subject, peer = alternate(
        context.runs,
        {"watched": lambda: _watched(context, ports, flows), "unwatched": lambda: _unwatched(context, ports, flows)},
    )
    return Comparison(f"{flows:,} flows", "Mpps", subject, peer, note=NOTE)


def _unwatched(context: Context, ports: Ports, flows: int) -> float:
    with ratewall.running(context, ports, "[options]\ntop_clients = false\n" + policies.three_levels("udp")) as running:
        mpps, last = _measure(context, running, flows, lambda: None)
    if _has_top_clients(last):
        raise BenchError("top clients were counted, though they are off")
    return mpps


def _watched(context: Context, ports: Ports, flows: int) -> float:
    api_port, metrics_port = _free_ports()
    password = secrets.token_hex(16)
    password_file = context.scratch / "password"
    password_file.touch(0o600)
    password_file.write_text(password)
    settings = f"""
[options]
top_clients = true
log_statistics = true
log_interval = "1s"
[api]
listen = "{HOST}:{api_port}"
user = "{USER}"
password_file = "{password_file.name}"
[metrics]
listen = "{HOST}:{metrics_port}"
"""
    credential = {"Authorization": "Basic " + base64.b64encode(f"{USER}:{password}".encode()).decode()}
    # The certificate is the self-signed one of the process that is started here.
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE

    def api() -> http.client.HTTPConnection:
        return http.client.HTTPSConnection(HOST, api_port, timeout=PATIENCE_SECONDS, context=tls)

    with ratewall.running(context, ports, settings + policies.three_levels("udp")) as running:

        def poll() -> None:
            running.snapshot()
            metrics = http.client.HTTPConnection(HOST, metrics_port, timeout=PATIENCE_SECONDS)
            _ask(metrics, "/metrics", {}, b"ratewall_packets_sent_total")
            _ask(api(), "/access/stats", credential, b"<VStotals>")
            for message, expected in PAGE_POLL.items():
                _ask(api(), "/control", {**credential, "Content-Type": "application/json"}, expected, message)

        mpps, last = _measure(context, running, flows, poll)
    if not _has_top_clients(last):
        raise BenchError("no top clients were counted")
    return mpps


def _measure(
    context: Context, running: ratewall.Ratewall, flows: int, poll: Callable[[], None]
) -> tuple[float, ratewall.Snapshot]:
    def watch() -> tuple[ratewall.Snapshot, ratewall.Snapshot]:
        # This thread and its children stand for other machines, and so keep off the worker's core.
        os.sched_setaffinity(0, {context.machine.control_core})
        time.sleep(WARM_UP_SECONDS)
        first = running.snapshot()
        for second in range(1, context.seconds + 1):
            poll()
            time.sleep(max(0, first.seconds + second - time.monotonic()))
        return first, running.snapshot()

    with ThreadPoolExecutor(1) as thread:
        first, last = thread.submit(watch).result()
    policies.check_three_levels(last.stats, flows)
    sent: int = last.stats["packets"]["sent"] - first.stats["packets"]["sent"]
    return sent / (last.seconds - first.seconds) / 1e6, last


def _ask(
    connection: http.client.HTTPConnection,
    path: str,
    headers: dict[str, str],
    expected: bytes,
    message: str | None = None,
) -> None:
    with closing(connection):
        connection.request("POST" if message else "GET", path, message, headers)
        response = connection.getresponse()
        body = response.read()
    if response.status != http.HTTPStatus.OK or expected not in body:
        raise BenchError(f"{path} gave no statistics: {response.status} {body[:200]!r}")


def _has_top_clients(snapshot: ratewall.Snapshot) -> bool:
    # Among many equal clients none stands out, and only the error shows that they were counted.
    return any(each["clients"] or each["error"] for each in snapshot.stats.get("top_clients", []))


def _free_ports() -> tuple[int, int]:
    with socket.create_server((HOST, 0)) as first, socket.create_server((HOST, 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]
