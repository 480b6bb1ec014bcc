"""Loads each TRex profile with TRex's own client, and prints as JSON what a server would be sent."""

import base64
import importlib
import json
import sys
from pathlib import Path
from typing import Any

# They have no types, and live in another venv than mypy. The first puts the others on the path.
importlib.import_module("lbr_trex_client")
stl: Any = importlib.import_module("trex.stl.api")
astf: Any = importlib.import_module("trex.astf.api")


def describe_stream(stream: Any) -> dict[str, object]:
    variable, write, checksum = stream["vm"]["instructions"]
    assert (write["pkt_offset"], checksum["type"]) == (26, "fix_checksum_ipv4"), "it must vary the source address"
    return {
        "bytes": len(base64.b64decode(stream["packet"]["binary"])) + 4,
        "share": stream["mode"]["rate"]["value"],
        "clients": variable["max_value"] - variable["min_value"] + 1,
        "order": variable["op"],
    }


def describe_exchanges(profile: Any) -> dict[str, object]:
    (template,) = profile["templates"]
    client, server = (
        profile["program_list"][template[side]["program_index"]]["commands"]
        for side in ("client_template", "server_template")
    )

    def sent(program: Any) -> list[bytes]:
        return [base64.b64decode(profile["buf_list"][step["buf_index"]]) for step in program if step["name"] == "tx"]

    def awaited(program: Any) -> int:
        return int(max(step["min_bytes"] for step in program if step["name"] == "rx"))

    requests, responses = sent(client), sent(server)
    assert (awaited(server), awaited(client)) == (len(b"".join(requests)), len(b"".join(responses)))
    head, body = responses[0].split(b"\r\n\r\n")
    assert head.endswith(b"Content-Length: %d" % len(body)) and requests[0].endswith(b"\r\n\r\n")
    return {"port": template["client_template"]["port"], "requests": len(requests), "body": len(body)}


def describe(path: Path, tunables: list[str]) -> object:
    if path.name.startswith("udp_"):
        return [describe_stream(stream) for stream in stl.STLProfile.load_py(str(path), tunables=tunables).to_json()]
    return describe_exchanges(astf.ASTFProfile.load_py(str(path), tunables=tunables).to_json())


if __name__ == "__main__":
    directory = Path(sys.argv[1])
    found = {path.name: describe(path, []) for path in directory.glob("*.py") if "def register" in path.read_text()}
    for call in sys.argv[2:]:
        name, *tunables = call.split()
        found[call] = describe(directory / name, tunables)
    print(json.dumps(found))
