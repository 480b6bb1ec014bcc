"""Emulated Internet paths between the client and the wall, one for each of the client's ports.

client          relay             wall
eth0 ──────── near   far ──────── outside
"""

import json
import os
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

from bench.harness import ROOT, BenchError, Child
from bench.lab.network import CLIENT, SERVER, Lab, Namespace, new_namespace

# A path is not what it claims to be if more of its frames than this leave 2 ms late.
_MOST_LATE_SHARE = 0.02


@dataclass(frozen=True)
class Route:
    mbps: int
    round_trip_ms: int
    loss_percent: float = 0


@dataclass
class Relay:
    namespace: Namespace
    # These are by port, and filled in when the relay has ended.
    counts: dict[int, dict[str, dict[str, int]]] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)


@cache
def _program(binary: Path) -> Path:
    """The one that was built with `binary`, or else a new one, which takes seconds."""
    if (binary.parent / "relay").exists():
        return binary.parent / "relay"
    if subprocess.run(["cargo", "build", "--release", "-p", "ratewall-relay"], cwd=ROOT, check=False).returncode:
        raise BenchError("the relay's build failed; scripts/setup installs what it needs")
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "relay"


@contextmanager
def relayed(lab: Lab, routes: Mapping[int, tuple[Route, int]]) -> Iterator[Relay]:
    """Cuts the client's cable, before anything uses it. `routes` has a route and a seed for each port."""
    program = _program(lab.context.binary)
    paths = (
        f"port={port},mbps={route.mbps},ms={route.round_trip_ms},loss={route.loss_percent / 100},seed={seed}"
        for port, (route, seed) in routes.items()
    )
    with new_namespace(lab.context, "relay", lab.client.cores) as namespace:
        # The relay must get whole frames with their checksums, from Linux's TCP in the wall too.
        lab.wall.shell(f"""
            ip link set dev {CLIENT.wall_interface} down
            ip link set dev {CLIENT.wall_interface} name near address 02:00:00:00:00:03 netns {namespace.pid}
            ip link add name {CLIENT.wall_interface} address {SERVER.mac} up type veth peer name far netns {namespace.pid}
            ethtool -K {CLIENT.wall_interface} tx off tso off gso off""")
        namespace.shell("ip link set dev near up; ip link set dev far up; ethtool -K far tx off tso off gso off")
        relay = Relay(namespace)
        with namespace.spawn(str(program), "near", "far", *paths) as child:
            child.wait_until(lambda: "ready" in child.output().split())
            yield relay
    if child.process.returncode:
        raise BenchError(f"the relay failed:\n{child.output()}")
    report = json.loads(child.output().splitlines()[-1])
    relay.counts = dict(zip(routes, report["paths"], strict=True))
    for port, counts in relay.counts.items():
        late, offered = (sum(each[name] for each in counts.values()) for name in ("late", "offered"))
        if report["missed"]:
            relay.faults[port] = f"the relay dropped {report['missed']} frames"
        elif late > _MOST_LATE_SHARE * offered:
            relay.faults[port] = f"the relay sent {late / offered:.0%} of the frames late"


@contextmanager
def captured(relay: Relay, stems: Mapping[int, Path]) -> Iterator[None]:
    """Writes the headers of each port's frames, as the client and as the wall see them."""
    with ExitStack() as stack:
        for port, stem in stems.items():
            for interface, side in (("near", "client"), ("far", "wall")):
                command = ["tcpdump", "-i", interface, "-p", "-Z", "root", "-B", "16384", "-s", "128"]
                command += ["--immediate-mode", "-w", f"{stem}-{side}.pcap", f"tcp port {port}"]
                child = stack.enter_context(relay.namespace.spawn(*command, label=f"{port}-{side}"))
                child.wait_until(partial(_is_listening, child))
        yield


def _is_listening(tcpdump: Child) -> bool:
    return "listening on" in tcpdump.output()
