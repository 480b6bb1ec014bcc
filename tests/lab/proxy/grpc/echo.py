"""A gRPC server and its client, with bytes for messages: `serve ADDRESS [NAME]`, or `SCENE ADDRESS [CA_FILE]`."""

import queue
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc  # type: ignore[import-not-found,import-untyped,unused-ignore]

PATIENCE = 20
# Longer than the test's timeouts of one second, and than the sweep that checks them.
QUIET = 1.7
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.enable_retries", 0), ("grpc.ssl_target_name_override", "lab.test")]


def say(request: bytes, context: Any) -> bytes:
    context.set_trailing_metadata([("length", str(len(request)))])
    if request == b"fail":
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
    return request


def count(request: bytes, _context: Any) -> Iterator[bytes]:
    return (b"%d" % number for number in range(int(request)))


def watch(request: bytes, _context: Any) -> Iterator[bytes]:
    time.sleep(QUIET)
    yield request


def chat(requests: Iterator[bytes], context: Any) -> Iterator[bytes]:
    context.add_callback(lambda: print("a chat has ended", flush=True))
    yield from requests


def serve(address: str, name: str = "") -> None:
    methods = {
        "Say": grpc.unary_unary_rpc_method_handler(say),
        "Limited": grpc.unary_unary_rpc_method_handler(say),
        "Count": grpc.unary_stream_rpc_method_handler(count),
        "Watch": grpc.unary_stream_rpc_method_handler(watch),
        "Sum": grpc.stream_unary_rpc_method_handler(lambda requests, _: b"%d" % sum(map(len, requests))),
        "Chat": grpc.stream_stream_rpc_method_handler(chat),
    }
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("lab.Echo", methods)])
    if name:
        pair = (Path(f"{name}.key").read_bytes(), Path(f"{name}.pem").read_bytes())
        server.add_secure_port(address, grpc.ssl_server_credentials([pair]))
    else:
        server.add_insecure_port(address)
    server.start()
    print("listening", flush=True)
    server.wait_for_termination()


def code_of(call: Callable[[], object]) -> str:
    try:
        call()
    except grpc.RpcError as error:
        return str(error.code().name)
    return "OK"


def calls(channel: Any) -> None:
    unary = channel.unary_unary("/lab.Echo/Say")
    for message in [b"", b"hello", bytes(range(256)) * 4_000]:
        answer, call = unary.with_call(message, timeout=PATIENCE)
        assert (answer, dict(call.trailing_metadata())) == (message, {"length": str(len(message))})
    assert code_of(lambda: unary(b"fail", timeout=PATIENCE)) == "NOT_FOUND"
    numbers = channel.unary_stream("/lab.Echo/Count")(b"500", timeout=PATIENCE)
    assert [int(number) for number in numbers] == list(range(500))
    assert channel.stream_unary("/lab.Echo/Sum")(iter([b"x" * 5_000] * 200), timeout=PATIENCE) == b"1000000"
    lines: queue.Queue[bytes] = queue.Queue()
    answers = channel.stream_stream("/lab.Echo/Chat")(iter(lines.get, b""), timeout=3 * PATIENCE)
    for line in [b"one", b"two"]:
        lines.put(line)
        assert next(answers) == line
    answers.cancel()
    lines.put(b"")


def limits(channel: Any) -> None:
    def outcome(method: str) -> str:
        return code_of(lambda: channel.unary_unary(f"/lab.Echo/{method}")(b"x", timeout=PATIENCE))

    print(*map(outcome, ["Limited", "Limited", "Say"]))


def quiet(channel: Any) -> None:
    def slowly() -> Iterator[bytes]:
        for _ in range(2):
            yield b"x"
            time.sleep(QUIET)

    total = channel.stream_unary("/lab.Echo/Sum").future(slowly(), timeout=PATIENCE)
    answers = channel.stream_stream("/lab.Echo/Chat")(slowly(), timeout=PATIENCE)
    watched = channel.unary_stream("/lab.Echo/Watch")(b"x", timeout=PATIENCE)
    print(code_of(lambda: list(watched)), code_of(lambda: list(answers)), code_of(total.result))


def main(command: str, address: str, file: str = "") -> None:
    if command == "serve":
        serve(address, file)
    elif file:
        credentials = grpc.ssl_channel_credentials(Path(file).read_bytes())
        globals()[command](grpc.secure_channel(address, credentials, OPTIONS))
    else:
        globals()[command](grpc.insecure_channel(address, OPTIONS[:2]))


if __name__ == "__main__":
    main(*sys.argv[1:])
