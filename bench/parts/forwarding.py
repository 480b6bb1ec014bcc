"""Small packets through the real binary, from an endless capture into a port that frees them."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from bench import capture, machine, policies, ratewall, rows, testpmd
from bench.capture import ACK, SYN
from bench.harness import BenchError, CannotRun, Comparison, Context, alternate, spawn
from bench.memory import Stats
from bench.ratewall import Ratewall, Snapshot
from bench.rows import Row

FLOW_COUNTS = (1_000, 100_000)
WARM_UP_SECONDS = 1
# Beside those that hold the capture; about as many as ratewall gives itself.
SPARE_MBUFS = 9_216
# An mbuf takes 2.3 KiB, and the capture has one for each flow.
MILLION_HUGEPAGES_KIB = 3 << 20
# Under one for each burst, so that the flows that open come from all over the capture.
MOST_OPENINGS_PER_SECOND = 100_000
# Of the IP packet in an untagged frame.
PACKET_BITS = 8 * (capture.FRAME_BYTES - 14)

Ports = tuple[str, str]


def run(context: Context) -> list[Comparison]:
    """64-byte UDP and TCP under limits at three levels, beside dpdk-testpmd (macswap)"""
    return [_beside_testpmd(context, row) for row in rows.FORWARDING.values()]


def million(context: Context) -> list[Comparison]:
    """as forwarding, with 1,000,000 flows; on hugepages it needs 3 GiB of them"""
    if context.machine.hugepages and machine.free_hugepages_kib() < MILLION_HUGEPAGES_KIB:
        raise CannotRun("a capture of a million packets needs 3 GiB of free hugepages; raise vm.nr_hugepages")
    return [_beside_testpmd(context, rows.MILLION)]


def unkind(context: Context) -> list[Comparison]:
    """as forwarding, with tags, IPv6, rules, shaped clients and forged SYNs"""
    return [_beside_testpmd(context, row) for row in rows.UNKIND.values()]


def limiting(context: Context) -> list[Comparison]:
    """a cluster, limits that are used up, a pool and routed mode, beside the row udp"""
    return [_beside_plain(context, row) for row in rows.LIMITING.values()]


def _beside_testpmd(context: Context, row: Row) -> Comparison:
    ports = _ports(context, row)
    contenders: dict[str, Callable[[], float]] = {
        "ratewall": partial(_mpps, context, ports, row),
        "testpmd": partial(testpmd.macswap_mpps, context, ports, row.traffic.flows + SPARE_MBUFS),
    }
    return Comparison(row.title, "Mpps", *alternate(context.runs, contenders), target=row.target)


def _beside_plain(context: Context, row: Row) -> Comparison:
    rate = partial(_mpps, context, _ports(context, row))
    series = alternate(context.runs, {"ratewall": partial(rate, row), "plain": partial(rate, rows.PLAIN)})
    return Comparison(row.title, "Mpps", *series, target=row.target)


def _alone(compare: Callable[[Context, Row], Comparison], row: Row) -> Callable[[Context], list[Comparison]]:
    return lambda context: [compare(context, row)]


# By part, then by name: the rows that can be run by themselves.
ROWS = {
    part: {name: _alone(compare, row) for name, row in table.items()}
    for part, compare, table in (
        ("forwarding", _beside_testpmd, rows.FORWARDING),
        ("unkind", _beside_testpmd, rows.UNKIND),
        ("limiting", _beside_plain, rows.LIMITING),
    )
}


def _ports(context: Context, row: Row) -> Ports:
    clients, servers = context.scratch / "clients.pcap", context.scratch / "servers.pcap"
    capture.write_flows(clients, row.traffic)
    outside = f"net_pcap0,rx_pcap={clients},infinite_rx=1"
    if row.is_pooled:
        # Only what is heard after a check has begun counts, so they go on for some milliseconds.
        capture.write_announcements(servers, policies.POOL_SERVERS * 10_000)
    elif row.is_routed:
        capture.write_announcements(servers, [policies.SERVER])
    elif row.traffic.tcp_flags == ACK:
        capture.write_replies(servers, row.traffic)
    else:
        return outside, "net_null0,no-rx=1"
    # It is read once. With no file to write to, a pcap port frees what it is sent.
    return outside, f"net_pcap1,rx_pcap={servers}"


@contextmanager
def _cluster(context: Context) -> Iterator[str]:
    """Runs a Redis, and gives the table that joins it."""
    socket = context.scratch / "redis.sock"
    command = ["redis-server", "--port", "0", "--unixsocket", str(socket), "--save", "", "--dir", str(context.scratch)]
    with spawn(["taskset", "-c", str(context.machine.control_core), *command], context.scratch, "redis") as redis:
        redis.wait_until(socket.exists)
        yield f"[cluster]\nredis = {json.dumps(f'unix://{socket}')}\n"


@contextmanager
def _with_datagrams(context: Context, ports: Ports, row: Row, policy: str) -> Iterator[Ratewall]:
    """A rule admits flows one at a time, so that they lie in the tables in another order than they are visited in."""
    flows = row.traffic.flows
    rate = min(flows, MOST_OPENINGS_PER_SECOND)
    policy += f'[[rule]]\nname = "opening"\ncount = "connections"\nrate = "{rate}/s"\nburst = 1\n'
    with ratewall.running(context, ports, policy) as running:
        running.child.wait_until(lambda: running.snapshot().stats["connections"]["active"] == flows, flows / rate)
        if policies.BANDWIDTH_LIMITS[0] in row.limits:
            policies.check_opened(running.settled().stats, flows)
        yield running


@contextmanager
def _with_connections(context: Context, ports: Ports, row: Row, policy: str) -> Iterator[Ratewall]:
    """A loop can hold no handshake, so the connections are picked up in mid-stream, as after a restart.

    At first a pool on another port makes the address the box's own. That turns away clients that have no flow, so the
    server's segments make the flows, in their own order, and the clients' segments establish them.
    """
    decoy = f'[[service]]\nname = "decoy"\naddress = "{policies.SERVER}"\nport = 1\n'
    with ratewall.running(context, ports, policies.pooled(policy + decoy)) as running:
        running.child.wait_until(lambda: running.snapshot().stats["connections"]["active"] == row.traffic.flows)
        if running.snapshot().stats["packets"]["dropped"]["not_served"] < row.traffic.flows / 4:
            raise BenchError("connections opened in the order in which they are visited")
        running.reload(policy)
        running.child.wait_until(lambda: len(running.snapshot().stats["services"]) == 1)
        yield running


@contextmanager
def _with_flood(context: Context, ports: Ports, _row: Row, policy: str) -> Iterator[Ratewall]:
    with ratewall.running(context, ports, policy) as running:
        running.child.wait_until(lambda: running.snapshot().stats["connections"]["cookies_issued"] > 0)
        yield running


def _mpps(context: Context, ports: Ports, row: Row) -> float:
    start = {None: _with_datagrams, ACK: _with_connections, SYN: _with_flood}[row.traffic.tcp_flags]
    room = max(1_000_000, row.traffic.flows * 5 // 4)
    with (
        _cluster(context) if row.is_clustered else nullcontext("") as cluster,
        start(context, ports, row, f"max_flows = {room}\nmax_keys = {room}\n{row.policy}{cluster}") as running,
    ):
        running.child.wait_until(lambda: not cluster or running.snapshot().stats["cluster"]["connected"])
        running.reset_stats()
        time.sleep(WARM_UP_SECONDS)
        running.child.wait_until(lambda: not row.drops or any(running.snapshot().stats["packets"]["dropped"].values()))
        first = running.snapshot()
        time.sleep(context.seconds)
        last = running.snapshot()
    _check(row, last.stats)
    if row.used_up:
        name, kbps = row.used_up
        sent_kbps = _per_second("sent", first, last) * PACKET_BITS / 1e3
        if not policies.limit(last.stats, name)["exceeded"] or sent_kbps > 1.5 * kbps:
            raise BenchError(f"{name} should hold the traffic to {kbps} kbit/s, and {sent_kbps:.0f} passed")
    return _per_second("received", first, last) / 1e6


def _per_second(counter: str, first: Snapshot, last: Snapshot) -> float:
    packets: int = last.stats["packets"][counter] - first.stats["packets"][counter]
    return packets / (last.seconds - first.seconds)


def _check(row: Row, stats: Stats) -> None:
    policies.check_packets(stats, row.limits, row.drops)
    if row.traffic.tcp_flags == SYN:
        policies.check_cookies(stats)
    elif stats["connections"]["active"] != row.traffic.flows or stats["connections"]["attempted"]:
        raise BenchError(f"not all flows stayed open: {stats['connections']}")
    if policies.BANDWIDTH_LIMITS[0] in row.limits and stats["tables"]["keys"] < row.traffic.flows:
        raise BenchError(f"not all clients were tracked: {stats['tables']}")
    if row.is_pooled:
        policies.check_pool(stats)
    if row.is_clustered and (stats["cluster"]["outages"] or not stats["cluster"]["reports"]):
        raise BenchError(f"the limits were not shared all the time: {stats['cluster']}")
