"""Several processes on one database, and what happens when they die."""

import os
import signal

import pytest

from tests.support.markers import all_requests
from tests.support.parties import Operator, unique
from tests.support.receiver import HANG
from tests.support.waiting import eventually


@pytest.mark.own_server
class TestProcesses:
    def test_killed_role_is_restarted_and_nothing_is_lost(
        self, server, app, service, callback, subscription, vehicle, new_vehicle
    ):
        callback.script(HANG)
        vehicle.uplink(service, "in flight")
        app.send(subscription, "unanswered", ueId=vehicle.ue_id, receptionRepReq=False)
        vehicle.receive(ack=False)
        callback.wait_for_requests(1)
        before = {role: server.main.role_pid(role) for role in ("web", "link", "worker", "beat")}

        for pid in before.values():
            os.kill(pid, signal.SIGKILL)

        eventually(lambda: all(server.main.role_pid(role) not in (None, pid) for role, pid in before.items()))
        assert callback.texts(1) == ["in flight"]
        eventually(lambda: server.listens(server.port) and server.listens(server.link_port))
        assert new_vehicle(vehicle.ue_id).texts() == ["unanswered"]
        assert app.http.get(subscription).status_code == 200
        for role in ("link", "worker", "beat"):  # The dead one's work passes on as soon as the new one is up.
            server.wait_for("runtime.Heartbeat", process__contains=f":{server.main.role_pid(role)}:")
            assert len(server.rows("runtime.Heartbeat", "pk", role=role)) == 1

    def test_what_was_accepted_survives_kill_9_of_everything(
        self, server, app, service, callback, subscription, vehicle, new_vehicle
    ):
        callback.answer = lambda request: 503
        absent = unique("car")
        vehicle.uplink(service, "up")
        app.send(subscription, "down", ueId=absent, receptionRepReq=False)

        server.kill()
        callback.answer = lambda request: 204
        server.start()

        assert new_vehicle(absent).texts() == ["down"]
        assert callback.texts(1) == ["up"]

    def test_sigterm_stops_every_role_and_a_second_start_prints_no_secret(self, server, vehicle):
        pids = [server.main.role_pid(role) for role in ("web", "link", "worker", "beat")]

        assert server.main.stop() == 0

        assert vehicle.close_code() == 1001
        for pid in pids:
            with pytest.raises(ProcessLookupError):
                os.kill(pid, 0)
        log = server.start().log.read_text()
        assert log.count("Password:") == log.count("client_secret:") == 1
        Operator(server).http.close()

    def test_two_links_and_two_workers_act_as_one(
        self, server, app, service, callback, subscription, new_vehicle
    ):
        second = server.start_more("link,worker")
        here, there = new_vehicle().move(48.16, 11.56), new_vehicle(link=second).move(48.16, 11.56)

        app.send(subscription, "both", geoId="qk:1202", receptionRepReq=False)
        assert here.texts() == there.texts() == ["both"]

        app.send(subscription, "follows it", ueId=here.ue_id, receptionRepReq=False)
        here.receive(ack=False)
        here.move(48.16, 11.56)  # Its answer comes after the earlier acknowledgement is stored.
        moved = new_vehicle(here.ue_id, link=second)
        assert here.close_code() == 4409
        assert moved.texts() == ["follows it"]

        for number in range(100):
            moved.uplink(service, number)
        assert [each.text for each in all_requests(server, callback)] == [str(n) for n in range(100)]
