import json
import subprocess

import pytest

from tests.support.listener import WEBSOCKET
from tests.support.parties import from_now, unique
from tests.support.relay import Relay
from tests.support.server import VAE, clean_environment, free_port

pytestmark = pytest.mark.any_mode


@pytest.fixture
def run(server, fleet, tmp_path):
    (tmp_path / "fleet.json").write_text(json.dumps(fleet.credentials))

    def run(command, *arguments, typed=""):
        flags = ["--credentials", "fleet.json", "--api", server.api]
        done = subprocess.run(
            [*VAE, command, *flags, *map(str, arguments)],
            input=typed,
            cwd=tmp_path,
            env=clean_environment(VAE_LINK_ROOT=server.link),
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert [path.name for path in tmp_path.iterdir()] == ["fleet.json"]  # No data folder is left.
        return done

    return run


def test_vehicle_sends_lines_and_frames_and_acknowledges(run, app, service, callback):
    subscription = app.subscribe(service, callback.uri, geoId="qk:3")
    app.send(subscription, "Grüße\x1b[2J", geoId="qk:3")
    typed = 'G\'day\n\n{"type": "position", "lat": 50, "lon": 10}\nout of the area\n'

    done = run(
        "vehicle", unique("car"), "--services", service, "--position=-33.9,151.2", "--once", typed=typed
    )

    assert "SUCCESS" in callback.wait_for(2)
    assert [request.text for request in callback.requests if request.body != "SUCCESS"] == ["G'day"]
    assert ("No subscriber" in done.stdout, "\x1b" in done.stdout, done.returncode) == (True, False, 1)


def test_vehicle_gives_its_positions_accuracy(run, server):
    run("vehicle", ue_id := unique("car"), "--position=-33.9,151.2", "--accuracy", "25", "--once", typed="")

    server.wait_for("devices.Device", ue_id=ue_id, accuracy=25)


def test_vehicle_shows_a_withdrawal_and_the_servers_warning(
    run, server, app, service, subscription, new_vehicle
):
    away = new_vehicle()
    away.register(service, accepts=["withdraw"])
    hazard = app.send(subscription, "Ice", ueId=away.ue_id, duration=from_now(60))
    downlink = away.receive()
    away.round_trip()
    away.close()
    app.http.delete(hazard)
    server.wait_for("devices.Delivery", frame__contains=f'"ref":"{downlink["id"]}"')
    typed = '{"type": "position", "lat": 50, "lon": 10, "time": "noon"}\n'

    done = run("vehicle", away.ue_id, "--services", service, "--once", typed=typed)

    assert f'"type": "withdraw", "ref": "{downlink["id"]}"' in done.stdout
    assert ("/time is not an RFC 3339 time" in done.stdout, done.returncode) == (True, 0)


def test_vehicle_that_runs_once_outstays_a_slow_link(
    server, app, fleet, service, callback, subscription, closing
):
    relay, ue_id = closing(Relay(server.link)), unique("car")
    login = {f"VAE_{name.upper()}": value for name, value in fleet.credentials.items()}
    flags = ["--api", server.api, "--link", relay.url, "--services", service, "--once"]
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)

    with subprocess.Popen(
        [*VAE, "vehicle", ue_id, *flags], env=clean_environment(**login), text=True, **pipes
    ) as vehicle:
        try:
            assert vehicle.stdout.readline().startswith("Connected as")
            relay.inward.clear()
            vehicle.stdin.close()
            with pytest.raises(subprocess.TimeoutExpired):
                vehicle.wait(1.5)  # Longer than it stays on a quick link.
            app.send(subscription, "Ice", ueId=ue_id)
            assert vehicle.stdout.readline().endswith("# Ice\n")
            relay.inward.set()
            assert (vehicle.wait(60), callback.wait_for(1)) == (0, ["SUCCESS"])
        finally:
            vehicle.kill()


def test_vehicle_reconnects_keeps_what_was_typed_and_ends_when_replaced(
    server, fleet, service, callback, subscription, new_vehicle, closing
):
    relay, ue_id = closing(Relay(server.link)), unique("car")
    login = {f"VAE_{name.upper()}": value for name, value in fleet.credentials.items()}
    command = [*VAE, "vehicle", ue_id, "--api", server.api, "--link", relay.url, "--services", service]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)

    with subprocess.Popen(command, env=clean_environment(**login), text=True, **pipes) as vehicle:
        try:
            assert vehicle.stdout.readline().startswith(f"Connected as {ue_id}.")
            with relay.outage():
                assert vehicle.stderr.readline().endswith("Trying again.\n")
                print("typed offline", file=vehicle.stdin, flush=True)
            assert vehicle.stdout.readline().startswith("Connected as")
            assert vehicle.stdout.readline() == 'received: {"type": "ack", "id": "1"}\n'
            new_vehicle(ue_id)
            errors = vehicle.communicate(timeout=60)[1]
        finally:
            vehicle.kill()

    assert (vehicle.returncode, callback.texts(1)) == (1, ["typed offline"])
    assert errors.endswith("Another connection has taken this ueId.\n")


def test_listen_follows_a_websocket_until_its_resource_ends(server, app, service, callback, vehicle):
    subscription = app.subscribe(service, callback.uri, **WEBSOCKET)
    uri = app.http.get(subscription).json()["websockNotifConfig"]["websocketUri"]
    login = {f"VAE_{name.upper()}": value for name, value in app.credentials.items()}
    for text in ("first", "second"):
        vehicle.uplink(service, text)

    command = [*VAE, "listen", "--websocket", uri, "--api", server.api]
    with subprocess.Popen(
        command, env=clean_environment(**login), stdout=subprocess.PIPE, text=True
    ) as listen:
        lines = [listen.stdout.readline().split()[-1] for _ in range(3)]
        app.http.delete(subscription)

        assert lines == ["Connected.", "first", "second"]
        assert "4404" in listen.stdout.read()


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (lambda server: ["token", "--api", f"http://127.0.0.1:{free_port()}"], "Is `vae serve` running"),
        (lambda server: ["token", "--credentials", "absent.json"], "Cannot read absent.json"),
        (lambda server: ["token", "--api", "vae.example"], "--api must be an http or https URL"),
        (lambda server: ["vehicle", "car-7", "--link", server.api], "See --link"),
        (lambda server: ["listen", "--port", server.port], "Address already in use"),
    ],
)
def test_mistake_gets_one_line_of_advice(run, server, arguments, advice):
    done = run(*arguments(server))

    [line] = done.stderr.splitlines()
    assert advice in line
