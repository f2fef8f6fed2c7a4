"""What docs/operators/operations.md promises."""

import http.client
import json
import os
import re
import secrets
import socket
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

from apps.access.link.awareness.messages import FIRST_ID
from tests.support.parties import SUBSCRIPTIONS, b64, unique
from tests.support.server import PRODUCTION, VAE, clean_environment
from tests.support.shared import ROOT
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server(VAE_METRICS_TOKEN="scraper", VAE_LOG_FORMAT="json")


def test_any_web_process_has_the_metrics_of_all(server, app, service, callback, subscription, vehicle):
    server.start_more("web")
    roots = [server.api, f"http://127.0.0.1:{server.others[-1].port}"]
    path = f"{subscription.removeprefix(server.api)}/message-deliveries"
    for root in roots * 3:
        app.create(root + path, {"ueId": vehicle.ue_id, "payload": ""})
    vehicle.uplink(service, "x")
    server.others[-1].stop()
    expected = {
        ("vae_http_requests_total", "vae-message-delivery", "201"): 7,
        ("vae_http_request_seconds_count", "vae-message-delivery"): 7,
        ("vae_downlinks_total",): 6,
        ("vae_uplinks_total",): 1,
        ("vae_vehicles_online",): 1,
        ("vae_processes", "worker"): 1,
    }

    def scraped():
        text = app.http.get("/metrics", headers={"Authorization": "Bearer scraper"}).text
        samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
        return {(sample.name, *sample.labels.values()): sample.value for sample in samples}

    eventually(lambda: scraped().items() >= expected.items())
    assert server.get("/metrics").status_code == app.http.get("/metrics").status_code == 401


def test_log_is_json_with_the_request_id_and_no_secret_path(server, app):
    given = app.http.post("/callbacks/xmb/hunter2", json={}, headers={"X-Request-Id": "from-the-proxy"})
    made = app.http.post(SUBSCRIPTIONS, json={}, headers={"X-Request-Id": 'no "good'})

    lines = [json.loads(line) for line in server.log.read_text().splitlines() if line.startswith("{")]
    by_id = {line.get("request_id"): line for line in lines}
    assert given.headers["x-request-id"] == "from-the-proxy"
    assert by_id["from-the-proxy"]["route"].startswith("callbacks/xmb/")
    assert by_id[made.headers["x-request-id"]]["status"] == 400
    assert "hunter2" not in server.log.read_text()


@pytest.mark.embedded
def test_example_settings_pass_the_deployment_check(tmp_path):
    example = dict(
        re.findall(r"^(VAE_\w+)=(.+)", (ROOT / "deploy/vae.env.example").read_text(), re.MULTILINE)
    )
    environment = clean_environment(**example, VAE_SECRET_KEY=secrets.token_hex(32), VAE_DATA_DIR=tmp_path)

    run = subprocess.run([*VAE, "check", "--deploy"], env=environment, capture_output=True, text=True)

    assert (run.stdout, run.stderr) == ("System check identified no issues (0 silenced).\n", "")


def test_documented_backup_restores_what_was_waiting_and_repeats_no_id(
    server, app, service, callback, subscription, vehicle, new_vehicle, tmp_path
):
    section = (ROOT / "docs/operators/operations.md").read_text().partition("## Backup")[2]
    back_up, restore = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[0 if PRODUCTION else 2 :][:2]
    path = {"PATH": f"{sys.prefix}/bin:{os.environ['PATH']}"}
    callback.answer, absent = lambda request: 503, unique("car")
    vehicle.uplink(service, "up")
    app.send(subscription, "down", ueId=absent, receptionRepReq=False)

    subprocess.run(["bash", "-ec", back_up], env=server.environment | path, cwd=tmp_path, check=True)
    app.send(subscription, "lost", ueId=vehicle.ue_id, receptionRepReq=False)
    lost = int(vehicle.receive()["id"].removeprefix("d-"))
    app.http.delete(subscription)
    server.main.stop()
    subprocess.run(["bash", "-ec", restore], env=server.environment | path, cwd=tmp_path, check=True)
    callback.answer = lambda request: 204
    server.start()

    assert (new_vehicle(absent).texts(), callback.texts(1)) == (["down"], ["up"])
    assert app.http.get(subscription).status_code == 200
    app.send(subscription, "new", ueId=(later := new_vehicle()).ue_id, receptionRepReq=False)
    assert lost + 1000 < int(later.receive()["id"].removeprefix("d-")) < FIRST_ID


def test_shutdown_finishes_what_it_has_taken(server, app, service, callback, subscription, new_vehicle):
    vehicle = new_vehicle(max_queue=None)
    body = json.dumps({"appSerId": "a", "serviceId": "late", "notifUri": callback.uri})
    request = http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)
    headers = {"Authorization": f"Bearer {app.token}", "Content-Type": "application/json"}
    request.request(
        "POST", SUBSCRIPTIONS, headers=headers | {"Content-Length": str(len(body)), "Expect": "100-continue"}
    )
    assert request.sock.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 100"  # Only now has web taken it.
    for number in range(200):
        vehicle.send("uplink", id=str(number), serviceId=service, payload=b64(number))
    vehicle.pushed.append(vehicle.read())

    server.main.popen.terminate()

    assert vehicle.close_code() == 1001
    request.send(body.encode())
    assert request.getresponse().status == 201
    assert server.main.popen.wait(30) == 0
    assert len(vehicle.pushed) == len(server.rows("outbox.Notification", "pk", subject=vehicle.ue_id))
