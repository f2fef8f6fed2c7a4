"""Broadcast mode, against a mock BM-SC that demands mutual TLS."""

import json
import os
import signal
import ssl
import time

import pytest
import trustme

from tests.support.mocks import Bmsc
from tests.support.receiver import HANG
from tests.support.waiting import eventually
from tests.vae.file_distribution.conftest import circle

AUTHORITY = trustme.CA()


@pytest.fixture(scope="class")
def trusting(tmp_path_factory):
    path = tmp_path_factory.mktemp("tls") / "ca.pem"
    AUTHORITY.cert_pem.write_to_path(path)
    return {"VAE_EGRESS_CA_FILE": path}


@pytest.fixture
def bmsc(closing, add_remote, tmp_path):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.verify_mode = ssl.CERT_REQUIRED
    AUTHORITY.configure_trust(context)
    AUTHORITY.issue_cert("127.0.0.1").configure_cert(context)
    AUTHORITY.issue_cert("vae.example").private_key_and_cert_chain_pem.write_to_path(tmp_path / "ours.pem")
    mock = closing(Bmsc(tls=context))
    add_remote("bmsc", mock.root, mock.credentials, "--certificate", tmp_path / "ours.pem")
    return mock


@pytest.mark.own_server("trusting")
class TestBroadcast:
    def test_attributes_are_mapped_with_their_units(
        self, server, app, bmsc, distribute, origin, here, vehicle, assert_no_file
    ):
        vehicle.move(*here)
        distribute(
            {
                "fileLatFetchTime": "2030-01-01T01:00:00+01:00",
                "fileSize": 7,
                "uniAvailability": True,
                "fileRepetition": 3,
            },
            serviceClass="urn:example:hd-map",
            groupId="convoy",
            maxBitrate="2.5 Mbps",
            duration="2033-05-18T03:33:20Z",
            localMbmsInfo={"mbmsEnbIpv4MulAddr": "232.0.0.1", "cteid": "0a", "bmscPort": 4000},
            localMbmsActInd=True,
            qoeMetrics=["LOSS_OBJECT"],
        )

        [session] = eventually(lambda: bmsc.sessions).values()

        assert 0 <= time.time() - session.pop("session-start") < 600
        assert [json.loads(area) for area in session.pop("geographical-area")] == [circle(*here, 300)]
        assert session == {
            "session-type": "Files",
            "session-stop": 2_000_000_000,
            "max-ingest-bitrate": 2500,
            "max-delay": 500,
            "group-ids": ["convoy"],
            "local-mbms-delivery-information": {
                "mbms-enb-ipv4-multicast-address": "232.0.0.1",
                "common-tunnel-endpoint-identifier": "0a",
                "bm-sc-port": 4000,
            },
            "qoe-reporting-configuration": [{"metric-name": "LOSS_OBJECT"}],
            "files-session": {
                "ingest-mode": "Pull",
                "file-list": [
                    {
                        "file-url": origin.uri,
                        "file-display-url": "map:tile-12",
                        "file-earliest-fetch-time": "2020-01-01T00:00:00Z",
                        "file-latest-fetch-time": "2030-01-01T00:00:00Z",
                        "target-reception-completion-time": "2099-01-01T00:00:00Z",
                        "file-size": 7,
                        "keep-update-interval": 0,
                        "unicast-availability": True,
                        "file-repeatition-duration": 3,
                    }
                ],
            },
        }
        assert bmsc.resources["/1"]["service-class"] == "urn:example:hd-map"
        server.wait_for("file_distribution.Broadcast", distribution__client=app.pk, leased_by="")
        server.wait_for(
            "file_distribution.File", distribution__client=app.pk, due_at=None
        )  # No fetch is due.
        assert_no_file(vehicle)
        assert origin.requests == []

    def test_notifications_move_the_status_forwards(self, server, bmsc, distribute, shows, origin):
        uri, file = distribute(), {"file-url": origin.uri}
        [session] = eventually(lambda: bmsc.sessions).values()
        assert (
            bmsc.notify("file-successfully-sent", f"{server.api}/callbacks/xmb/guess", **file).status_code
            == 404
        )
        assert bmsc.notify("file-successfully-sent", source="9:9", **file).status_code == 404

        bmsc.notify("file-fetch-error", **file, **{"http-error-code": "404"})
        assert shows(uri, "HTTP 404", "fileProblem")["fileStatus"] == "PENDING"
        session["files-session"]["file-list"][0]["file-status"] = "fetched"
        bmsc.notify("session-state-change")
        assert "fileProblem" not in shows(uri, "FETCHED")
        for name, status in (
            ("file-ready-for-transmission", "PREPARED"),
            ("file-download-started", "TRANSMITTING"),
            ("file-successfully-sent", "SENT"),
            ("file-ready-for-transmission", "SENT"),
        ):
            assert bmsc.notify(name, **file).status_code == 200
            shows(uri, status)

    def test_refusal_shows_and_leaves_nothing_there(self, bmsc, distribute, shows):
        bmsc.features.remove("GroupContentDelivery")
        shows(distribute(groupId="convoy"), "412 Precondition Failed: feature not supported", "fileProblem")
        bmsc.interfere = lambda request: b"session-type" in request.raw and 403

        shows(distribute(), "403", "fileProblem")

        eventually(lambda: bmsc.resources == {})

    def test_set_up_and_tear_down_survive_outages_and_a_crash(self, server, app, bmsc, distribute, shows):
        bmsc.interfere = lambda request: 503
        uri = distribute()
        shows(uri, "will be tried again", "fileProblem")
        bmsc.interfere = lambda request: request.path.endswith("/sessions") and bmsc.serve(request) and HANG
        eventually(lambda: len(bmsc.resources) == 2)

        bmsc.interfere = lambda request: None
        os.kill(server.main.role_pid("worker"), signal.SIGKILL)

        assert len(eventually(lambda: bmsc.sessions, 60)) == 1
        eventually(lambda: "fileProblem" not in app.http.get(uri).json()["fileLists"][0])
        faults = [503]
        bmsc.interfere = lambda request: faults and faults.pop()
        app.http.delete(uri)
        eventually(lambda: bmsc.resources == {})

    def test_operators_broadcast_areas_name_the_area(self, server, bmsc, distribute, shows, tmp_path):
        for name, west in (("west", 0), ("east", 1), ("far", 5)):
            ring = [[west, 0], [west + 1, 0], [west + 1, 1], [west, 1]]
            (tmp_path / "area.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
            server.vae("importareas", tmp_path / "area.json", "--id", name, "--services", "mbms")

        distribute(geoArea=circle(0.5, 1, 300))

        assert [session["geographical-area"] for session in eventually(lambda: bmsc.sessions).values()] == [
            ["east", "west"]
        ]
        shows(distribute(), "outside the operator's broadcast areas", "fileProblem")
