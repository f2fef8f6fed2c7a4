"""Requirements with a mock NRM server, which validates each request against TS 29.549."""

import os
import signal

import httpx
import pytest

from tests.support.mocks import JSON, Nrm
from tests.support.parties import from_now, unique
from tests.support.receiver import HANG
from tests.support.waiting import SEVERAL_STEPS, eventually


@pytest.fixture
def nrm(closing, add_remote):
    mock = closing(Nrm())
    mock.name = add_remote("nrm", mock.root, mock.credentials)
    return mock


@pytest.mark.own_server(
    VAE_NRM_QOS="HIGH=5qi=83,PLATOON=5qi=3", VAE_NRM_PATIENCE=5, VAE_LEVEL_CAPACITY="HIGH=0"
)
class TestNrm:
    @pytest.mark.parametrize(("level", "qos"), [("HIGH", "5qi=83"), ("LOW", "LOW"), ("PLATOON", "5qi=3")])
    def test_vehicle_gets_a_subscription_with_its_levels_qos(self, nrm, require, outcomes, level, qos):
        require(level, ueId="car-7", duration="2099-01-01T00:00:00Z")

        assert outcomes.results(1) == ["SUCCESSFUL"]
        [asked] = nrm.subscriptions.values()
        assert (asked["valTgtUe"], asked["uniQosReq"]) == ({"valUeId": "car-7"}, qos)
        assert asked["duration"] == "2099-01-01T00:00:00Z"

    @pytest.mark.parametrize("how", ["deleted", "revoked", "expired"])
    def test_ending_releases_everything(self, app, operator, nrm, require, outcomes, how):
        members = [f"car-{number:02}" for number in range(20)]
        group = operator.set_group(unique("group"), members)
        end = {"duration": from_now(SEVERAL_STEPS)} if how == "expired" else {}
        uri = require("HIGH", groupId=group, **end)
        assert (outcomes.results(1), nrm.vehicles, len(nrm.tokens)) == (["SUCCESSFUL"], members, 1)
        nrm.tokens.clear()

        if how == "deleted":
            app.http.delete(uri)
        elif how == "revoked":
            operator.revoke("app_requirement.ApplicationRequirement", uri)

        eventually(lambda: nrm.vehicles == [])

    def test_subscriptions_follow_the_group(self, app, nrm, configure, require, outcomes, vehicle):
        group, configuration = configure("a-leader")
        require("HIGH", groupId=group)
        outcomes.wait_for(1)

        vehicle.do("join", groupId=group)
        eventually(lambda: nrm.vehicles == ["a-leader", vehicle.ue_id])
        vehicle.do("leave", groupId=group)
        eventually(lambda: nrm.vehicles == ["a-leader"])
        app.http.delete(configuration)

        eventually(lambda: nrm.vehicles == [])
        assert outcomes.results(2) == ["SUCCESSFUL", "FAILURE"]

    def test_partial_failure_is_undone(self, server, app, operator, nrm, require, outcomes):
        refusal = (403, JSON, b'{"detail": "no such subscriber"}')
        nrm.interfere = lambda request: b'"c"' in request.raw and refusal

        require("HIGH", groupId=operator.set_group(unique("group"), list("abcd")))

        assert outcomes.results(1) == ["FAILURE"]
        eventually(lambda: nrm.vehicles == [])
        assert [request.status for request in nrm.receiver.requests].count(201) == 3
        [row] = server.rows("app_requirement.ApplicationRequirement", "reason", client=app.pk)
        assert "for c: HTTP 403 Forbidden: no such subscriber" in row["reason"]

    def test_short_outage_is_waited_out_and_a_long_one_fails(self, server, nrm, require, outcomes):
        faults = [503]
        nrm.interfere = lambda request: faults and faults.pop()
        require("HIGH", ueId="patient")
        assert outcomes.results(1) == ["SUCCESSFUL"]

        nrm.interfere = lambda request: 503
        require("HIGH", ueId="unlucky")

        assert (outcomes.results(2), nrm.vehicles) == (["SUCCESSFUL", "FAILURE"], ["patient"])
        assert "503" in server.rows("outbox.Remote", "last_error", name=nrm.name)[0]["last_error"]

    def test_release_outlasts_an_outage_and_a_crash(self, server, app, nrm, require, outcomes):
        uri = require("HIGH", ueId="car-7")
        outcomes.wait_for(1)
        nrm.interfere = lambda request: 503
        app.http.delete(uri)
        eventually(lambda: nrm.receiver.requests[-1].status == 503)

        os.kill(server.main.role_pid("worker"), signal.SIGKILL)
        nrm.interfere = lambda request: None

        eventually(lambda: nrm.vehicles == [], 60)

    def test_subscription_whose_answer_was_lost_in_a_crash_is_released(
        self, server, app, nrm, require, outcomes
    ):
        nrm.interfere = lambda request: nrm.serve(request) and HANG
        uri = require("HIGH", ueId="car-7")
        [(path, asked)] = eventually(lambda: list(nrm.subscriptions.items()), 60)

        nrm.interfere = lambda request: None
        os.kill(server.main.role_pid("worker"), signal.SIGKILL)
        eventually(lambda: outcomes.accepted, 60)
        assert (outcomes.results(1), asked["reqTestNotif"]) == (["SUCCESSFUL"], True)
        assert (
            httpx.post(asked["notifUri"], json={"subscription": nrm.root + path}, trust_env=False).status_code
            == 204
        )

        eventually(lambda: nrm.vehicles == ["car-7"])
        app.http.delete(uri)
        eventually(lambda: nrm.vehicles == [])
        assert nrm.credentials["client_secret"] not in server.log.read_text()
