"""Long HTTPS transfers between curl and the bulk server, with CUBIC at both ends and over either IP version."""

import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.harness import BenchError, Child
from bench.lab import bulk, https
from bench.lab.network import CLIENT, SERVER, Lab

CLIENT6, GATEWAY6, SERVER6 = "fd00:1::1", "fd00:1::fe", "fd00:2::1"
# More than any path carries in its time.
ENDLESS = 10**10
# Starting curl and slow start's last rounds take CPU time, so transfers should not do those together.
_STAGGER_SECONDS = 0.15
# Until every connection is established, on the longest path.
_SETTLING_SECONDS = 0.5
# For an upload's handshakes, which come before the server starts its clock.
_GRACE_SECONDS = 10
_TIMED_OUT = 28
_MIB = 1 << 20


@dataclass(frozen=True)
class Transfer:
    is_upload: bool
    # It is cut off after so long.
    seconds: int
    size: int = ENDLESS
    is_ipv6: bool = False
    is_http2: bool = False


@dataclass(frozen=True)
class Outcome:
    mbps: float
    fault: str = ""


def prepare(lab: Lab, wall_is_host: bool) -> None:
    """Adds IPv6, and sets what differs from one machine's TCP to the next.

    CUBIC is chosen by route, since a namespace's default must be one that the machine allows to all users.
    """
    # The ends are never what limits a transfer. The wall has the defaults of Linux 6.16.
    for namespace, send_buffer in ((lab.client, 32 * _MIB), (lab.server, 32 * _MIB), (lab.wall, 4 * _MIB)):
        namespace.shell(f"""
            echo 4096 131072 {32 * _MIB} >/proc/sys/net/ipv4/tcp_rmem
            echo 4096 16384 {send_buffer} >/proc/sys/net/ipv4/tcp_wmem
            echo 1 >/proc/sys/net/ipv4/tcp_no_metrics_save""")
    for namespace, end, far_end, address in (
        (lab.client, CLIENT, SERVER, CLIENT6),
        (lab.server, SERVER, CLIENT, SERVER6),
    ):
        gateway = address.replace("::1", "::fe")
        namespace.shell(f"""
            echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad
            echo 0 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6
            ip address add {address}/64 dev eth0
            ip neighbour replace {end.gateway} lladdr {far_end.mac} dev eth0
            ip neighbour replace {gateway} lladdr {far_end.mac} dev eth0
            ip route replace default via {end.gateway} congctl cubic
            ip route replace {end.gateway} dev eth0 congctl cubic
            ip route add ::/0 via {gateway} congctl cubic
            ip route add {gateway} dev eth0 congctl cubic""")
    if wall_is_host:
        lab.wall.shell(f"""
            echo 0 >/proc/sys/net/ipv6/conf/{CLIENT.wall_interface}/accept_dad
            echo 0 >/proc/sys/net/ipv6/conf/{CLIENT.wall_interface}/disable_ipv6
            ip address add {GATEWAY6}/64 dev {CLIENT.wall_interface} nodad
            ip route add {CLIENT6} dev {CLIENT.wall_interface} congctl cubic
            ip route add {CLIENT.address} dev {CLIENT.wall_interface} congctl cubic
            ip route add {SERVER.address} dev {SERVER.wall_interface} congctl cubic""")


@contextmanager
def server(lab: Lab, port: int, certificate: Path | None = None) -> Iterator[Child]:
    with lab.server.spawn(sys.executable, "-I", bulk.__file__, str(port), str(certificate or "")) as child:
        child.wait_until(lambda: lab.server.is_listening(port))
        yield child


def run(lab: Lab, origin: Child, addresses: tuple[str, str], transfers: Mapping[int, Transfer]) -> dict[int, Outcome]:
    """All at once, each from the port that is its key, to the IPv4 or the IPv6 address."""
    body = lab.context.scratch / "endless"
    with body.open("wb") as file:
        file.truncate(ENDLESS)
    curls: dict[int, Child] = {}
    with ExitStack() as stack:
        for port, transfer in sorted(transfers.items(), key=lambda item: (item[1].size < ENDLESS, -item[1].seconds)):
            host = f"[{addresses[1]}]" if transfer.is_ipv6 else addresses[0]
            command = _curl(f"https://{host}:{https.PORT}", port, transfer, body)
            curls[port] = stack.enter_context(lab.client.spawn(*command, label=str(port)))
            time.sleep(_STAGGER_SECONDS)
        time.sleep(_SETTLING_SECONDS)
        _check_cubic(lab)
        while running := [port for port, curl in curls.items() if curl.process.poll() is None]:
            for port in _uploaded(origin).keys() & running:
                curls[port].process.terminate()
            time.sleep(0.1)
    return {port: _outcome(transfers[port], curl, _uploaded(origin).get(port)) for port, curl in curls.items()}


def _curl(site: str, port: int, transfer: Transfer, body: Path) -> list[str]:
    command = ["curl", "-q", "-ksSg", "--noproxy", "*", "--local-port", str(port), "--output", "/dev/null"]
    command += ["--http2" if transfer.is_http2 else "--http1.1", "--tls13-ciphers", https.CIPHER]
    command += ["--write-out", r"\n%{http_version} %{http_code} %{size_download} %{time_total}"]
    if transfer.is_upload:
        command += ["--max-time", str(transfer.seconds + _GRACE_SECONDS), "--header", "Expect:"]
        return [*command, "--upload-file", str(body), f"{site}/{transfer.seconds}/{port}"]
    return [*command, "--max-time", str(transfer.seconds), f"{site}/{transfer.size}"]


def _check_cubic(lab: Lab) -> None:
    for namespace in (lab.client, lab.wall, lab.server):
        ours = f"( sport = {https.PORT} or dport = {https.PORT} )"
        sockets = namespace.run("ss", "--no-header", "--oneline", "--tcp", "--info", "state", "established", ours)
        if any("cubic" not in line.split() for line in sockets.splitlines()):
            raise BenchError(f"every connection in the {namespace.name} namespace should use CUBIC:\n{sockets}")


def _uploaded(origin: Child) -> dict[int, int]:
    """Bytes by port, of the uploads that have had their time."""
    return {int(port): int(count) for port, count in re.findall(r"^(\d+) (\d+)\n", origin.output(), re.MULTILINE)}


def _outcome(transfer: Transfer, curl: Child, uploaded: int | None) -> Outcome:
    failed = Outcome(0, f"the transfer failed: {' '.join(curl.output().split())}")
    if transfer.is_upload:
        return failed if uploaded is None else Outcome(uploaded * 8e-6 / transfer.seconds)
    figures = re.search(rf"^{2 if transfer.is_http2 else 1.1} 200 (\d+) ([\d.]+)", curl.output(), re.MULTILINE)
    if not figures or curl.process.returncode not in (0, _TIMED_OUT):
        return failed
    return Outcome(int(figures[1]) * 8e-6 / float(figures[2]))
