"""The steps of kemp_client.rs, taken with python-kemptech-api: steps.py STEP PASSWORD."""

import importlib
import sys
from typing import Any

# It has no types, and lives in another venv than mypy.
kemp: Any = importlib.import_module("python_kemptech_api")
NICKNAME = 'web <&> "é€"'


def build(box: Any) -> None:
    assert box["version"].startswith("7.2.")
    assert box.get_virtual_services() == []
    service = box.create_virtual_service("10.0.0.100", 80, "tcp")
    service.nickname = NICKNAME
    service.save()
    for address in ("10.0.0.1", "10.0.0.2"):
        server = service.create_real_server(address, 8081)
        server.save()
    server.weight = 3000
    server.update()


def disable(box: Any) -> None:
    service = box.get_virtual_service(address="10.0.0.100", port=80, protocol="tcp")
    assert (service.nickname, service.status, service.schedule) == (NICKNAME, "Up", "wrr")
    service.enable = "N"
    service.update()
    assert service.status == "Disabled"


def move_to_sub_service(box: Any) -> None:
    service = box.get_virtual_service(index=1)
    service.enable = "Y"
    service.update()
    created = service.create_sub_virtual_service()
    created.save()
    sub = box.get_virtual_service(index=created.index)
    sub.create_real_server("10.0.0.3", 8081).save()
    sub.nickname = "blue"
    sub.subvs_data["Limit"] = 3
    sub.update()
    for server in service.get_real_servers():
        server.delete()
    box["SendRateLimitError"] = 2
    box["ClientRPSLimit"] = 3


def check_and_remove(box: Any) -> None:
    assert box.get_all_parameters()["clientrpslimit"] == "3"
    assert box.stats()["Response"]["Success"]["Data"]["Rs"]["ActivConns"] == "3"
    service, sub = box.get_virtual_services()
    assert (service.index, sub.index, sub.mastervsid, sub.nickname) == ("1", "2", "1", "blue")
    assert (sub.subvs_data["RsIndex"], sub.get_real_server("10.0.0.3", 8081).rsindex) == ("3", "4")
    sub.delete()
    service.delete()
    try:
        box.get_virtual_service(index=1)
    except kemp.exceptions.KempTechApiException as error:
        assert "Unknown VS" in str(error)
    else:
        raise AssertionError("the service is still there")


if __name__ == "__main__":
    steps = {step.__name__: step for step in (build, disable, move_to_sub_service, check_and_remove)}
    steps[sys.argv[1]](kemp.LoadMaster("127.0.0.1", "bal", sys.argv[2], port=8443))
