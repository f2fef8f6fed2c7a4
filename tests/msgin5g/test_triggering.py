import pytest

from tests.support.exposure import Nef
from tests.support.messaging import payloads, ue
from tests.support.parties import from_now, unique
from tests.support.waiting import SEVERAL_STEPS, eventually

REACHABLE = {"monitoringEventReports": [{"monitoringType": "UE_REACHABILITY"}]}


@pytest.fixture
def nef(closing, add_remote):
    nef = closing(Nef())
    add_remote("nef", nef.root, nef.credentials)
    return nef


@pytest.fixture
def new_meter(server, tmp_path):
    def new_meter():
        ue_id = unique("meter")
        (tmp_path / "devices.csv").write_text(
            f"ueId;External ID;Trigger port\n{ue_id};{ue_id}@iot.example;5683\n"
        )
        server.vae("importdevices", tmp_path / "devices.csv")
        return ue_id

    return new_meter


@pytest.fixture
def meter(new_meter):
    return new_meter()


def wait_for_worker(server, ue_id, result):
    """Until it has done all that was called for, and will only look again later."""
    at_rest = {"ue_id": ue_id, "result": result, "leased_by": ""}
    eventually(lambda: server.rows("triggering.Wakeup", "pk", due_at__gt=from_now(0), **at_rest))


def test_device_is_triggered_once_and_again_when_it_comes_in_reach(
    server, operator, nef, meter, billing, new_vehicle
):
    for text in "abc":
        assert billing.send(ue(meter), text, stoAndFwInd=True)["status"] == "DELY_STORED"
    wait_for_worker(server, meter, "TRIGGERED")
    [(subscription, watched)], [(transaction, trigger)] = nef.all("subscriptions"), nef.all("transactions")
    assert (watched["externalId"], trigger["applicationPortId"]) == (f"{meter}@iot.example", 5683)
    assert (watched["maximumNumberOfReports"], "monitorExpireTime" in watched) == (2, True)

    forged = f"{server.api}/callbacks/nef/guess/reachability"
    assert nef.notify(subscription, forged, **REACHABLE).status_code == 404
    assert nef.notify(transaction, result="FAILURE").status_code == 204
    wait_for_worker(server, meter, "FAILURE")
    assert len(nef.all("transactions")) == 1
    assert nef.notify(subscription, **REACHABLE).status_code == 204

    _, (second, _) = eventually(lambda: len(nef.all("transactions")) == 2 and nef.all("transactions"))
    assert payloads(new_vehicle(meter), 3) == ["a", "b", "c"]
    nef.notify(second, result="SUCCESS")
    server.wait_for("triggering.Wakeup", ue_id=meter, started_at=None)
    assert (len(nef.made), nef.deleted) == (3, [subscription])  # It had a report left.
    assert f"{meter} nothing waits" in operator.read("triggering/wakeup/", q=meter)


def test_device_without_an_external_id_is_named_by_its_number(server, tmp_path, nef, billing):
    ue_id = unique("meter")
    (tmp_path / "devices.csv").write_text(f"ueId,msisdn,triggerPort\n{ue_id},07700 900777,5683.0\n")
    server.vae("importdevices", tmp_path / "devices.csv", "--region", "GB")

    billing.send(ue(ue_id), stoAndFwInd=True)

    wait_for_worker(server, ue_id, "TRIGGERED")
    assert [body.get("msisdn") for body in nef.made.values()] == ["447700900777"] * 2


def test_outage_is_waited_out_and_what_is_left_is_released(server, nef, meter, billing):
    nef.interfere = lambda request: 503
    end = from_now(SEVERAL_STEPS + 6)  # With the pauses after two failures.
    billing.send(ue(meter), stoAndFwInd=True, stoAndFwParams={"exprTime": end})
    server.wait_for("triggering.Wakeup", ue_id=meter, problem__contains="503")

    nef.interfere = lambda request: None

    eventually(lambda: len(nef.made) == 2)
    eventually(lambda: sorted(nef.deleted) == sorted(nef.made))


def test_no_trigger_without_triggering_data_or_a_stored_message(
    server, nef, meter, new_meter, billing, vehicle, away
):
    assert billing.send(ue(away(vehicle)), stoAndFwInd=True)["status"] == "DELY_STORED"
    assert billing.send(ue(meter))["status"] == "DELY_FAILED"

    marker = new_meter()
    billing.send(ue(marker), stoAndFwInd=True)
    wait_for_worker(server, marker, "TRIGGERED")
    assert server.rows("triggering.Wakeup", "ue_id", ue_id__in=[vehicle.ue_id, meter]) == []
    assert [body.get("externalId") for body in nef.made.values()] == [f"{marker}@iot.example"] * 2
