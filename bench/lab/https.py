"""What ends TLS in the lab and what loads it: one certificate, one cipher, and h2load."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.harness import BenchError
from bench.lab import web, wires
from bench.lab.network import SERVER, Lab
from bench.ratewall import Ratewall

PORT = 443
SERVICE = "10.2.0.10"
LIMIT = "client.requests_per_second"
RATE = 1_000_000
# By their names in ALPN.
PROTOCOLS = {"http/1.1": "HTTP/1.1", "h2": "HTTP/2"}
CIPHER = "TLS_AES_128_GCM_SHA256"
_STREAMS = 8
_HANDSHAKES_AT_ONCE = 200


@dataclass(frozen=True)
class Work:
    requests: int
    seconds: float

    @property
    def thousands_a_second(self) -> float:
        return self.requests / self.seconds / 1e3


def certificate(lab: Lab) -> Path:
    """ECDSA on P-256, with its key in the same file."""
    path = lab.context.scratch / "site.pem"
    if not path.exists():
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-"]
        path.write_text(lab.wall.run("openssl", "req", "-x509", *key, "-subj", "/CN=bench.test"))
    return path


@contextmanager
def through_ratewall(lab: Lab, policy: str = "", settings: str = "", options: str = "") -> Iterator[Ratewall]:
    """`policy` continues [client], `settings` [dataplane], and `options` [options]."""
    service = f"""address = "10.2.0.250/16"
        {settings}
        [options]
        proxy_idle_timeout = "1h"
        {options}
        [client]
        requests_per_second = {RATE}
        {policy}
        [[service]]
        name = "site"
        address = "{SERVICE}"
        port = {PORT}
        tls.certificate = "{certificate(lab)}"
        health.interval = "1h"
        server = [{{ address = "{SERVER.address}", port = {web.PORT} }}]\n"""
    with wires.through_ratewall(lab, service) as running:
        running.child.wait_until(lambda: _is_up(running))
        yield running


def _is_up(running: Ratewall) -> bool:
    return all(service["servers"][0]["state"] == "up" for service in running.snapshot().stats["services"])


def command(address: str, protocol: str, *options: str) -> list[str]:
    terms = [f"--npn-list={protocol}", f"--tls13-ciphers={CIPHER}", "--groups=X25519"]
    return ["h2load", *terms, *options, f"https://{address}:{PORT}/"]


def keep_alive(lab: Lab, address: str, protocol: str) -> Work:
    """As many requests are in progress on either protocol."""
    streams, seconds = _STREAMS if protocol == "h2" else 1, lab.context.seconds
    options = [f"--clients={web.CONNECTIONS // streams}", f"--max-concurrent-streams={streams}"]
    return Work(_run(lab, address, protocol, *options, f"--duration={seconds}").requests, seconds)


def handshakes(lab: Lab, address: str) -> Work:
    """Batches of new clients, each with one request and no session to resume."""
    batches: list[Work] = []
    end = time.monotonic() + lab.context.seconds
    while time.monotonic() < end:
        options = [f"--clients={_HANDSHAKES_AT_ONCE}", f"--requests={_HANDSHAKES_AT_ONCE}"]
        batches.append(_run(lab, address, "http/1.1", *options))
    return Work(sum(each.requests for each in batches), sum(each.seconds for each in batches))


def _run(lab: Lab, address: str, protocol: str, *options: str) -> Work:
    output = lab.client.run(*command(address, protocol, *options), seconds=lab.context.seconds)
    agreed = (f"Cipher: {CIPHER}", "Server Temp Key: X25519", f"Application protocol: {protocol}")
    took = re.search(r"finished in ([\d.]+)(m?)s", output)
    done = re.search(r" (\d+) succeeded, 0 failed, 0 errored, 0 timeout\n.* 0 3xx, 0 4xx, 0 5xx", output)
    if not took or not done or not int(done[1]) or not all(term in output for term in agreed):
        raise BenchError(f"every request should succeed, with {agreed}:\n{output}")
    return Work(int(done[1]), float(took[1]) / (1e3 if took[2] else 1))
