"""docs/operators/sms.md, followed on a real server, for a centre that has every habit that the page names."""

import re
import runpy
import shlex
import subprocess

import pytest

from tests.support.messaging import FAILURE, SUCCESS, report_on, ue
from tests.support.server import VAE
from tests.support.shared import ROOT
from vaeproject.environment import SettingError

pytestmark = pytest.mark.any_mode

PAGE = (ROOT / "docs/operators/sms.md").read_text()
EXPORT, *COMMANDS, SERVE = re.findall(r"```sh\n(.*?)\n```", PAGE, re.DOTALL)[0].splitlines()
HABITS = re.search(r"## Fit it to your centre(.*?)\n## ", PAGE, re.DOTALL)[1]
LONG = "twelve-chars"


@pytest.fixture(scope="class")
def documented(smsc):
    smsc.order(password=LONG, transceiver=False, alphabet="LATIN1")
    export = EXPORT.replace("password@smsc.example:2775", f"{LONG}@{smsc.url.partition('@')[2]}")
    return dict(re.findall(r"(VAE_\w+)=([^\s`]+)", export + HABITS))


@pytest.mark.own_server("documented")
class TestExample:
    def test_messages_flow_both_ways_and_each_report_is_true(self, server, smsc, new_application, tmp_path):
        script = "\n".join([f'vae() {{ {shlex.join(VAE)} "$@"; }}', *COMMANDS])
        subprocess.run(["bash", "-ec", script], env=server.environment, cwd=tmp_path, check=True)
        billing, meter = new_application(name="billing"), ue("meter-1")
        national = {"source_addr": "07700900123", "destination_addr": "12345", "data_coding": 0}
        smsc.order(ids=["10", "16"])

        arrives, lost = (billing.send(meter, text, delivStReqInd=True) for text in ("£5 café", "lost"))

        sms, _ = smsc.wait_for("submit_sm", 2)
        assert (sms["text"], sms["data_coding"], sms["destination_addr"]) == ("£5 café", 0, "7700900123")
        assert (sms["source_addr"], sms["source_addr_ton"]) == ("12345", 3)
        assert smsc.deliver(esm_class=4, text="id:16 stat:DELIVRD", **national) == 0
        assert billing.receiver.wait_for(1) == [report_on(arrives, SUCCESS, oriAddr=meter)]
        assert smsc.deliver("data_sm", esm_class=4, message_payload="id:22 stat:UNDELIV", **national) == 0
        cause = "The SMS centre reports UNDELIV"
        assert billing.receiver.wait_for(2)[1] == report_on(lost, FAILURE, oriAddr=meter, failureCause=cause)
        assert smsc.deliver(text="£5 café @ home", **national) == 0
        reply = billing.receiver.wait_for(3)[2]
        assert (reply["oriAddr"], reply["payload"]) == (meter, "£5 café @ home")


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("VAE_SMPP_URL", "smpp://vae:a%00b@127.0.0.1", "%00"),
        ("VAE_SMPP_RECEIVER_URL", "http://127.0.0.1", "smpp://"),
        ("VAE_SMPP_WINDOW", "0", "at least 1"),
        ("VAE_SMPP_ALPHABET", "utf-8", "latin-1"),
        ("VAE_SMPP_ID_FORMAT", "hex", "hex-decimal"),
        ("VAE_SMPP_SOURCE_NPI", "2", "0, 1, 3"),
        ("VAE_SMPP_DEST_TON", "2", "VAE_PHONE_REGION"),
        ("VAE_PHONE_REGION", "UK", "GB"),
    ],
)
def test_wrong_setting_is_refused_by_name(monkeypatch, name, value, advice):
    monkeypatch.setenv(name, value)

    with pytest.raises(SettingError, match=f"{name}.*{advice}"):
        runpy.run_path(str(ROOT / "vaeproject/options.py"))
