"""The documents that we send, in both spellings and with each optional part missing, against the schema."""

from uuid import uuid4
from xml.etree import ElementTree

import pytest

from apps.access.v1ae.documents import PROSE, XSD
from apps.core.devices.models import Device
from apps.vae.hd_map.frames import REPORTING
from apps.vae.pc5_provisioning.frames import PC5
from apps.vae.v2p_requirement.frames import SCHEDULE
from apps.vae.v2v_config.frames import V2V
from apps.vae.vru_zone.frames import ANNOUNCEMENT
from tests.support.configurations import window
from tests.support.shared import shared_file
from tests.support.v1ae import leaves, tag
from tests.support.v1ae_schema import NAMESPACE, OURS, SCHEMA, check
from vaeproject import environment

pytestmark = pytest.mark.any_mode

BLOCK = "pc5-parameters-configuration-data"
PC5_FRAME = {"serviceId": "37", "radioParameters": "AQID"}


@pytest.fixture(params=[PROSE, XSD])
def write(request):
    """Gives the valid document of a frame. Its withdrawal must be valid too."""
    device = Device(ue_id="car", route=request.param, service_ids=["37"])

    def write(kind, **frame):
        frames = [frame | {"configId": str(uuid4()), "active": active} for active in (True, False)]
        document, _ = (check(kind.requests[device.route](device, 1, each)[2].encode()) for each in frames)
        return document

    return write


@pytest.fixture
def pc5_settings(settings):
    settings.VAE_PC5_AREA = [(11, 48), (12, 48), (12, 49)]
    settings.VAE_PC5_LAYER2 = {"37": "00002a"}
    settings.VAE_PC5_PLMNS = ["00101"]
    settings.VAE_PC5_OUT_OF_COVERAGE = True
    return settings


@pytest.mark.parametrize(
    ("root", "content"),
    [
        ("vae-info", tag("message-info", tag("v2x-ue-id", "not wrapped"))),
        ("vae-info", tag("message-info", tag("V2X-service-id", "in capitals"))),
        ("VAE-info", tag("message-info", tag("unknown", "1"))),
        ("VAE-info", tag("VRU-zone-configuration-info-notification", tag("VRU-zone-id", "alone"))),
        ("VAE-info", tag("location-tracking-info", f'<reason xmlns="{OURS}"/>')),
    ],
)
def test_the_check_finds_faults_in_either_spelling(root, content):
    shared_file(SCHEMA)

    with pytest.raises(AssertionError, match="SCHEMAV"):
        check(f'<{root} xmlns="{NAMESPACE}">{content}</{root}>'.encode())


def test_zone_without_a_qos_has_the_empty_element(write):
    area = {"shape": "POLYGON", "pointList": [{"lon": -n, "lat": n * n} for n in range(3)]}

    assert leaves(write(ANNOUNCEMENT, vruZoneId="z", area=area))["v2x-application-qos-requirements"] == ""


@pytest.mark.parametrize(
    "target", [{"groupId": "g"}, {"serviceId": "37"}, {"groupId": "g", "serviceId": "37"}]
)
@pytest.mark.parametrize("relays", [[], ["a", "b"]])
def test_v2v_configuration_names_its_targets(write, target, relays):
    told = leaves(write(V2V, relayUeIds=relays, **target))

    assert (told.get("v2x-group-id"), told.get("v2x-service-id")) == (
        target.get("groupId"),
        target.get("serviceId"),
    )


def test_reporting_names_its_interval(write):
    assert leaves(write(REPORTING, interval=1))["reporting-configuration"] == "interval=1"


def test_schedule_names_one_target_and_has_its_qos_as_a_string(write):
    patterns = [{"timeWindows": [window(0, 1)]}]
    group = {"groupId": "g", "qos": {}}
    services = [{"serviceId": "36", "qos": {"pqi": 21}}, {"serviceId": "37", "qos": {"pqi": 59}}]

    alone = leaves(write(SCHEDULE, patterns=patterns, requirements=[group]))
    merged = leaves(write(SCHEDULE, patterns=patterns, requirements=[group, *services, group]))

    assert (alone["v2x-group-id"], alone.keys() & {"v2x-service-id", "v2p-qos-requirements"}) == ("g", set())
    assert (merged["v2x-service-id"], merged.get("v2x-group-id")) == ("36", None)
    assert (merged["further-service-id"], merged["further-group-id"]) == ("37", "g")
    assert merged["v2p-qos-requirements"] == "reliability=99.99;delay=20000"


def test_pc5_block_is_completed_from_the_settings(write, pc5_settings):
    document = write(PC5, **PC5_FRAME)

    told = leaves(document)
    assert BLOCK in document.decode().lower()
    assert (told["plmn-id"], told["layer2-id"], len(told["threebytes"].split())) == ("00101", "00002a", 6)
    assert (told["authorized-when-not-served-by-e-utran"], told["operator-managed"]) == ("true", "false")
    assert leaves(write(PC5, **PC5_FRAME, plmnList=[{"mcc": "999", "mnc": "099"}]))["plmn-id"] == "999099"


@pytest.mark.parametrize("missing", ["VAE_PC5_AREA", "VAE_PC5_LAYER2", "VAE_PC5_PLMNS", "radioParameters"])
def test_pc5_block_that_would_lack_a_part_gives_way_to_extensions(write, pc5_settings, missing):
    if missing.startswith("VAE_"):
        setattr(pc5_settings, missing, {})

    document = write(PC5, **{name: value for name, value in PC5_FRAME.items() if name != missing})

    _, extensions = ElementTree.fromstring(document)[0]
    assert BLOCK not in document.decode().lower()
    assert extensions.findtext(f"{{{OURS}}}active") == "true"
    assert leaves(document)["v2x-service-id"] == "37"


def test_pc5_area_is_read_longitude_first(monkeypatch):
    monkeypatch.setenv("VAE_PC5_AREA", "-120 48, -121.5 48,-121 49")

    assert environment.corners("VAE_PC5_AREA") == [(-120, 48), (-121.5, 48), (-121, 49)]


@pytest.mark.parametrize(
    "value", ["1 1,2 2,1 1", "1,2,3", "1 91,2 2,3 1", "nan 1,2 2,3 1", "1 1,2 2," + "3 1," * 14]
)
def test_pc5_area_that_is_no_polygon_is_refused(monkeypatch, value):
    monkeypatch.setenv("VAE_PC5_AREA", value)

    with pytest.raises(environment.SettingError, match="3 to 15 corners"):
        environment.corners("VAE_PC5_AREA")
