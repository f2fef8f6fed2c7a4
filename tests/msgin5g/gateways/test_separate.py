import json

import pytest

from tests.support.messaging import SUCCESS, ue
from tests.support.parties import OAuthClient, unique
from tests.support.server import Server
from tests.support.sms_centre import Smsc


def test_gateways_are_off_until_configured(new_client):
    for kind in ("l3g", "n3g", "bg"):
        answer = new_client("peer").http.post(f"/msgg-{kind}delivery/v1/deliver-message", json={})
        assert (answer.status_code, answer.json()["detail"]) == (404, "This gateway is not configured here.")


@pytest.mark.any_mode
def test_separate_instance_keeps_what_it_took_through_kill_9(
    server, template, tmp_path, closing, new_client, add_remote, billing
):
    smsc, meter, name = closing(Smsc()), "tel:+447700900321", unique("server")
    gateway = closing(Server(tmp_path, template=template, VAE_SMPP_URL=smsc.url.replace("sesame", "wrong")))
    gateway.start()
    there, here = OAuthClient(gateway, "peer"), new_client("gateway")
    (tmp_path / "here.json").write_text(json.dumps(here.credentials))
    flags = ("--api-root", server.api, "--credentials", tmp_path / "here.json", "--caller", there.name)
    gateway.vae("addremote", name, "--kind", "msg-server", *flags)
    entry = add_remote("l3g", gateway.api, there.credentials, "--caller", here.name)
    for instance, content in ((server, f"ueId,gateway\n{meter},{entry}"), (gateway, f"ueId\n{meter}")):
        (tmp_path / "devices.csv").write_text(content)
        instance.vae("importdevices", tmp_path / "devices.csv")

    billing.send(ue(meter), "Reading?", delivStReqInd=True)
    gateway.wait_for("gateways.Parcel", stage="waiting")
    gateway.wait_for("runtime.Heartbeat", problem__contains="Invalid Password")
    gateway.kill()
    gateway.environment["VAE_SMPP_URL"] = smsc.url
    gateway.start()

    [sms] = smsc.wait_for("submit_sm", text="Reading?", destination_addr="447700900321")
    in_decimal = str(int(sms["answer"]["message_id"], 16))
    smsc.deliver(
        esm_class=4, source_addr="447700900321", receipted_message_id=in_decimal, message_state=2, text=""
    )
    smsc.deliver(source_addr="447700900321", destination_addr="1", text="42")
    report, reply = sorted(billing.receiver.wait_for(2), key=lambda body: "payload" in body)
    assert (report["delivSt"], reply["payload"], reply["oriAddr"]) == (SUCCESS, "42", ue(meter))
    assert "wrong" not in gateway.log.read_text()
