"""How long packets take from the client's interface to the server's, by the kernel's timestamps.

Both stamps come from one clock and are taken in the packet's path, so no process has to be
scheduled in time, although the sender keeps the ends' core busy.
"""

import math
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.harness import BenchError
from bench.lab import pacer, udp
from bench.lab.network import SERVER, Lab, Namespace

# A prime, so that the sample falls on every place in a batch.
_ONE_IN = 7
_BURST = 8
# Ten of them lie beyond p99.9.
_FEWEST_SAMPLES = 10_000
_WARM_UP_NANOSECONDS = 300_000_000
_PCAP_HEADER_BYTES = 24
# A pcap record of a frame that is cut off after the pacer's sequence number, which is big-endian.
_SNAP_BYTES = 14 + 20 + 8 + 8
_RECORD = struct.Struct("=II8x42x8s")


@dataclass(frozen=True)
class Transits:
    # Sorted, of the sampled packets that arrived.
    microseconds: list[float]
    lost_share: float
    sent_per_second: float

    def percentile(self, percent: float) -> float:
        return self.microseconds[math.ceil(len(self.microseconds) * percent / 100) - 1]


def measure(lab: Lab, rate: int, *, burst: int = _BURST, fewest_samples: int = _FEWEST_SAMPLES) -> Transits:
    """Sends `rate` packets a second, in short and evenly spaced bursts. Those of over 1 spoil TCP's checksums."""
    udp.discard_at_server(lab)
    seconds = lab.context.seconds
    # Before Linux 6.11, only an interface that offers checksums may split writes. The server reads none.
    if burst > 1:
        lab.client.run("ethtool", "-K", "eth0", "tx", "on", "tx-udp-segmentation", "off")
    command = [sys.executable, "-I", pacer.__file__, SERVER.address, *map(str, (udp.PORT, rate, seconds, burst))]
    with _capture(lab.client) as departures, _capture(lab.server) as arrivals:
        lab.client.run(*command, seconds=seconds)
    return _match(_stamps(departures), _stamps(arrivals), fewest_samples)


@contextmanager
def _capture(namespace: Namespace) -> Iterator[Path]:
    path = namespace.scratch / f"{namespace.name}.pcap"
    command = ["tcpdump", "-i", "eth0", "-p", "-Z", "root", "-B", "32768", "-s", str(_SNAP_BYTES), "-w", str(path)]
    sample = f"udp dst port {udp.PORT} and udp[12:4] % {_ONE_IN} == 1"
    with namespace.spawn(*command, "--time-stamp-precision=nano", sample) as child:
        child.wait_until(lambda: "listening on" in child.output())
        yield path
    if "\n0 packets dropped by kernel" not in child.output():
        raise BenchError(f"tcpdump missed packets:\n{child.output()}")


def _stamps(path: Path) -> dict[int, int]:
    """Nanoseconds by sequence number."""
    records = _RECORD.iter_unpack(path.read_bytes()[_PCAP_HEADER_BYTES:])
    return {int.from_bytes(number): seconds * 10**9 + nanoseconds for seconds, nanoseconds, number in records}


def _match(departures: dict[int, int], arrivals: dict[int, int], fewest_samples: int) -> Transits:
    start = min(departures.values(), default=0) + _WARM_UP_NANOSECONDS
    # Each capture ends with its last full buffer.
    last = max(arrivals, default=0)
    sent = {number: stamp for number, stamp in departures.items() if stamp >= start and number <= last}
    times = sorted((arrivals[number] - stamp) / 1e3 for number, stamp in sent.items() if number in arrivals)
    if len(times) < fewest_samples:
        raise BenchError(f"{len(times)} timed packets are too few for the tail; raise --seconds")
    seconds = (max(sent.values()) - min(sent.values())) / 1e9
    return Transits(times, 1 - len(times) / len(sent), _ONE_IN * len(sent) / seconds)
