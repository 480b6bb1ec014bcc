"""Three nameless network namespaces, which the kernel removes with the last process in each.

client                wall                 server
eth0 ──────── outside      inside ──────── eth0
"""

import os
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from bench.harness import PATIENCE_SECONDS, BenchError, CannotRun, Child, Context, spawn

# Nothing outlives a benchmark that is killed.
_TIED = ("setpriv", "--pdeathsig", "KILL")
_UNSHARE = ("unshare", "--net", "--mount")


@dataclass(frozen=True)
class End:
    address: str
    mac: str
    gateway: str
    wall_interface: str


CLIENT = End("10.1.0.1", "02:00:00:00:00:01", "10.1.0.254", "outside")
SERVER = End("10.2.0.1", "02:00:00:00:00:02", "10.2.0.254", "inside")


@dataclass(frozen=True)
class Namespace:
    name: str
    pid: int
    cores: list[int]
    scratch: Path

    @property
    def prefix(self) -> list[str]:
        """Runs a command in this namespace, on its cores."""
        cores = ",".join(map(str, self.cores))
        return [*_TIED, "nsenter", f"--target={self.pid}", "--net", "--mount", "taskset", "--cpu-list", cores]

    def run(self, *command: str, stdin: str = "", seconds: int = 0) -> str:
        patience = PATIENCE_SECONDS + seconds
        try:
            done = subprocess.run(
                [*self.prefix, *command], input=stdin, capture_output=True, text=True, timeout=patience, check=False
            )
        except subprocess.TimeoutExpired:
            raise BenchError(f"{command[0]} hung in the {self.name} namespace") from None
        if done.returncode:
            raise BenchError(f"{command[0]} failed in the {self.name} namespace:\n{done.stdout}{done.stderr}")
        return done.stdout

    def shell(self, script: str) -> None:
        self.run("sh", "-e", stdin=script)

    def spawn(self, *command: str, core: int | None = None, label: str = "") -> AbstractContextManager[Child]:
        """`label` tells apart the logs of several that run at once."""
        pinned = self if core is None else replace(self, cores=[core])
        return spawn([*pinned.prefix, *command], self.scratch, f"{self.name}-{Path(command[0]).name}{label}")

    def packets(self, direction: str) -> int:
        """How many have crossed eth0: `direction` is rx or tx."""
        return int(Path(f"/proc/{self.pid}/root/sys/class/net/eth0/statistics/{direction}_packets").read_text())

    def is_listening(self, port: int) -> bool:
        return bool(self.run("ss", "--no-header", "--listening", "--tcp", f"sport = {port}"))


@dataclass(frozen=True)
class Lab:
    context: Context
    client: Namespace
    wall: Namespace
    server: Namespace

    def address_the_wall(self) -> None:
        """Makes the wall a host on both networks, for a proxy or a router."""
        for end in (CLIENT, SERVER):
            self.wall.run("ip", "address", "add", f"{end.gateway}/16", "dev", end.wall_interface)


@contextmanager
def lab(context: Context) -> Iterator[Lab]:
    """The ends and this process keep to the control core, which leaves the worker core to the wall."""
    machine = context.machine
    _check_privileges(context)
    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, [machine.control_core])
        client = stack.enter_context(new_namespace(context, "client", [machine.control_core]))
        wall = stack.enter_context(new_namespace(context, "wall", machine.cores))
        server = stack.enter_context(new_namespace(context, "server", [machine.control_core]))
        _attach(wall, client, CLIENT, SERVER)
        _attach(wall, server, SERVER, CLIENT)
        yield Lab(context, client, wall, server)


def _check_privileges(context: Context) -> None:
    if len(context.machine.cores) < 2:
        raise CannotRun("it needs two cores: one for the load, and one for what is measured")
    in_user_namespace = Path("/proc/self/uid_map").read_text().split() != ["0", "0", "4294967295"]
    if os.geteuid() or in_user_namespace:
        raise CannotRun("af_xdp needs real root; run scripts/bench with sudo, and --binary to skip the build")
    if subprocess.run([*_UNSHARE, "true"], capture_output=True, check=False).returncode:
        raise CannotRun("it cannot make network namespaces; a container needs --privileged")


@contextmanager
def new_namespace(context: Context, name: str, cores: list[int]) -> Iterator[Namespace]:
    # A new sysfs shows this namespace's interfaces. Without IPv6, nothing is sent but the load.
    script = """
        mount -t sysfs sysfs /sys
        [ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
        echo ready
        exec sleep infinity"""
    with spawn([*_TIED, *_UNSHARE, "sh", "-ec", script], context.scratch, f"{name}-namespace") as holder:
        holder.wait_until(lambda: "ready" in holder.output().split())
        yield Namespace(name, holder.process.pid, cores, context.scratch)


def _attach(wall: Namespace, namespace: Namespace, end: End, far_end: End) -> None:
    # The wall's interface has the far end's MAC address, so an end is set up alike whether the
    # wall is a wire, a router or a proxy.
    wall.shell(f"""
        ip link add name {end.wall_interface} address {far_end.mac} type veth \
            peer name eth0 address {end.mac} netns {namespace.pid}
        ip link set dev {end.wall_interface} up""")
    # veth leaves checksums and segmentation to a NIC that is not there. TIME_WAIT would use up the ports.
    namespace.shell(f"""
        ethtool -K eth0 tx off tso off gso off gro off
        echo 0 >/proc/sys/net/ipv4/tcp_max_tw_buckets
        ip address add {end.address}/16 dev eth0
        ip link set dev eth0 up
        ip neighbour add {end.gateway} lladdr {far_end.mac} dev eth0
        ip route add default via {end.gateway}""")
