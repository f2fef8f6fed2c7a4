import asyncio
import base64
import re
import subprocess
from types import SimpleNamespace

import httpx
import pytest

from apps.console.demo.city import roads
from apps.console.demo.vehicles import Driver
from apps.core.payloads import denm, read
from tests.support.parties import SUBSCRIPTIONS, Operator, from_now, unique
from tests.support.server import VAE, Server, clean_environment, free_port
from tests.support.waiting import FIRST_START, eventually
from vaeclient.incoming import from_frame


@pytest.mark.embedded
def test_demo_shows_every_service_and_leaves_nothing(tmp_path):
    port, log = free_port(), tmp_path / "log"
    command = [*VAE, "demo", "--port", str(port), "--link-port", str(free_port()), "--vehicles", "40"]
    environment = clean_environment(TMPDIR=tmp_path, VAE_DATA_DIR=tmp_path / "real")
    with log.open("w") as output:
        demo = subprocess.Popen(command, env=environment, cwd=tmp_path, stdout=output, stderr=output)
    try:
        password = eventually(lambda: re.search(r"Password: +(\S+)", log.read_text()), FIRST_START)[1]
        site = SimpleNamespace(
            http=lambda **options: httpx.Client(
                base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=30, **options
            )
        )
        operator = Operator(site, password=password)
        for path, query, text in (
            ("trace/", {"q": "lorry-3"}, "Downlink to group platoon-1"),
            ("trace/", {"q": "lorry-3"}, "Attempt failed: HTTP 503"),
            ("message_delivery/downlinkmessagedelivery/", {}, "DENM, roadworks"),
            ("message_delivery/withdrawal/", {}, "SUCCESS"),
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
def test_driver_sends_real_messages_and_is_careful_until_a_hazard_is_withdrawn():
    class Unit:
        async def move(self, *_, **__):
            pass

        async def send(self, service, payload):
            sent.put_nowait((service, read(payload)))

    async def first_messages(driver, number):
        driving = asyncio.create_task(driver.drive(Unit()))
        messages = [await sent.get() for _ in range(number)]
        driving.cancel()
        return messages

    async def drive():
        (_, standing), (service, breakdown) = await first_messages(Driver("car-1", roads()[0], 0, 30), 2)
        assert (standing.kind, standing.speed, service, breakdown.cause) == ("CAM", 0, "37", 94)
        assert (breakdown.lat, breakdown.lon) == (standing.lat, standing.lon)

        payload = base64.b64encode(denm(1, 1, breakdown.lat, breakdown.lon, distance=500))
        hazard = {"type": "downlink", "id": "d-1", "serviceId": "37", "payload": payload}
        frames = [hazard | {"expires": from_now(60)}, {"type": "withdraw", "ref": "d-1"}]
        speeds = []
        for metres, heard in ((0, frames[:1]), (2000, frames[:1]), (0, frames)):
            driver = Driver("car-2", roads()[0], metres, 30)
            for frame in heard:
                await driver.receive(None, from_frame(frame))
            speeds += [cam.speed for _, cam in await first_messages(driver, 1)]
        return speeds

    sent = asyncio.Queue()

    assert asyncio.run(drive()) == [12, 30, 30]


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
                cams = await centre.post(SUBSCRIPTIONS, body | {"serviceId": "36"})
                driving = asyncio.create_task(car.drive(socket))
                await asyncio.to_thread(callback.wait_for, 2)
                driving.cancel()
                app.http.delete(cams)  # The server is shared, and this service is not ours alone.

    asyncio.run(use())

    report, uplink = sorted(callback.wait_for(2)[:2], key=lambda each: each != "SUCCESS")
    assert (report, read(base64.b64decode(uplink["payload"])).speed) == ("SUCCESS", 1)
