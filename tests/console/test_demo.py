import asyncio
import re
import subprocess
from types import SimpleNamespace

import httpx
import pytest

from apps.console.demo.city import roads
from tests.support.parties import SUBSCRIPTIONS, Operator, unique
from tests.support.server import VAE, Server, clean_environment, free_port
from tests.support.waiting import eventually


@pytest.mark.embedded
def test_demo_shows_every_service_and_leaves_nothing(tmp_path):
    port, log = free_port(), tmp_path / "log"
    command = [*VAE, "demo", "--port", str(port), "--link-port", str(free_port()), "--vehicles", "40"]
    environment = clean_environment(TMPDIR=tmp_path, VAE_DATA_DIR=tmp_path / "real")
    with log.open("w") as output:
        demo = subprocess.Popen(command, env=environment, cwd=tmp_path, stdout=output, stderr=output)
    try:
        password = eventually(lambda: re.search(r"Password: +(\S+)", log.read_text()), 120)[1]
        site = SimpleNamespace(
            http=lambda **options: httpx.Client(
                base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=30, **options
            )
        )
        operator = Operator(site, password=password)
        for path, query, text in (
            ("trace/", {"q": "lorry-3"}, "Downlink to group platoon-1"),
            ("trace/", {"q": "lorry-3"}, "Attempt failed: HTTP 503"),
            ("devices/delivery/", {"q": "centre"}, "SUCCESS"),
            ("file_distribution/filedistribution/", {}, "1 SENT"),
            ("delivery/message/", {}, "REPT_DELY_SUCCESS"),
            ("", {}, "Vehicles online 40"),
        ):
            eventually(lambda path=path, query=query, text=text: text in operator.read(path, **query), 60)
    finally:
        demo.terminate()

    assert demo.wait(30) == 0
    assert (list(tmp_path.iterdir()), Server.listens(port)) == ([log], False)
    assert "Traceback" not in log.read_text()


@pytest.mark.any_mode
def test_released_names_still_drive_a_vehicle(server, app, fleet, service, callback):
    from apps.console.demo.application_server import ApplicationServer
    from apps.console.demo.vehicles import Fleet, Vehicle
    from apps.console.trial import fetch_token, new_session

    ue_id, body = unique("car"), {"appSerId": app.name, "serviceId": service, "notifUri": callback.uri}

    async def use():
        async with new_session() as http:
            centre = ApplicationServer(http, server.api, app.credentials, "")
            await centre.send(await centre.post(SUBSCRIPTIONS, body), "Ice", ueId=ue_id)
            car = Vehicle(Fleet(http, server.api, server.link, fleet.credentials), ue_id, roads()[0], 0, 1)
            headers = {"Authorization": f"Bearer {await fetch_token(http, server.api, fleet.credentials)}"}
            async with http.ws_connect(f"{server.link}/link/v1", headers=headers) as socket:
                await socket.send_json({"type": "register", "ueId": ue_id, "serviceIds": [service]})
                await car.receive(socket, await socket.receive_json(timeout=30))

    asyncio.run(use())

    assert callback.wait_for(1) == ["SUCCESS"]
