"""The two ends of HTTP traffic: wrk and nginx."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from bench.harness import BenchError, Child
from bench.lab.network import Lab, Namespace

PORT = 80
CONNECTIONS = 64

_REPORT = """
local thread
function setup(only) thread = only end
function done(summary)
    local errors = summary.errors
    local seconds = (thread:get("busy_ms") or summary.duration / 1e3) / 1e3
    print(string.format('{"answered": %d, "refused": %d, "failed": %d, "seconds": %f}', summary.requests,
        errors.status, errors.connect + errors.read + errors.write + errors.timeout, seconds))
end
"""
# Requests take evenly spaced turns, whichever connection is free. The time runs from the first
# request to the last response, since a full bucket gains nothing while wrk connects.
_PACE = """
local ffi = require("ffi")
ffi.cdef("typedef struct { long s, ns; } moment; int clock_gettime(int, moment *);")
local moment, monotonic, turn, first = ffi.new("moment"), 1, nil, nil
local function now_ms()
    ffi.C.clock_gettime(monotonic, moment)
    return tonumber(moment.s) * 1e3 + tonumber(moment.ns) / 1e6
end
function delay()
    first = first or now_ms()
    turn = turn and turn + interval_ms or first
    return math.max(0, turn - now_ms())
end
function response() busy_ms = now_ms() - first end
"""


@dataclass(frozen=True)
class Tally:
    answered: int
    # Of those answered, with an error status.
    refused: int
    # Socket errors and timeouts.
    failed: int
    seconds: float

    def thousands_a_second(self) -> float:
        """The rate of a run in which every request should succeed."""
        if self.refused or self.failed:
            raise BenchError(f"requests were refused or failed: {self}")
        return self.answered / self.seconds / 1e3


def wrk(lab: Lab, address: str, *, keep_alive: bool = True, rate: int | None = None) -> Tally:
    """Sends `rate` requests a second, or as many as are answered."""
    script = lab.context.scratch / "wrk.lua"
    script.write_text(_REPORT + (f"local interval_ms = {1e3 / rate}{_PACE}" if rate else ""))
    seconds = lab.context.seconds
    command = ["wrk", "--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}", f"--script={script}"]
    command += [] if keep_alive else ["--header=Connection: close"]
    output = lab.client.run(*command, f"http://{address}:{PORT}/", seconds=seconds)
    return Tally(**json.loads(output.splitlines()[-1]))


@contextmanager
def nginx(namespace: Namespace, core: int, http: str) -> Iterator[Child]:
    """One nginx process, with `http` in its http block."""
    stem = namespace.scratch / f"{namespace.name}-nginx"
    temporary = (f'{kind}_temp_path "{stem}";' for kind in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi"))
    config = stem.with_suffix(".conf")
    config.write_text(f"""
        daemon off;
        master_process off;
        user root root;
        pid "{stem}.pid";
        error_log stderr crit;
        events {{ worker_connections 4096; }}
        http {{
            access_log off;
            keepalive_requests 1000000000;
            {" ".join(temporary)}
            {http}
        }}""")
    with namespace.spawn("nginx", "-e", "stderr", "-c", str(config), core=core) as child:
        child.wait_until(lambda: namespace.is_listening(PORT))
        yield child


@contextmanager
def origin(lab: Lab) -> Iterator[None]:
    """A server that answers from memory, to leave the wall as much of the work as can be."""
    with nginx(lab.server, lab.context.machine.control_core, f'server {{ listen {PORT}; return 200 "hello"; }}'):
        yield
