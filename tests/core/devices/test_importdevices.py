import io

import pytest
from django.core.management import CommandError, call_command
from hypothesis import given
from hypothesis import strategies as st

from apps.core.devices.lists import names
from apps.core.devices.models import Device, Group, Member
from apps.core.outbox.models import Remote
from apps.core.runtime.text.cells import as_cell

CLEAN = 'ueId,gateway,groups\nzähler-1,sms,"north,water"\n007,,north\n'
LOADED = ({"zähler-1": "sms", "007": None}, {("north", "zähler-1"), ("water", "zähler-1"), ("north", "007")})


@pytest.fixture
def load(db, tmp_path):
    for name in ("sms", "mqtt"):
        Remote.objects.create(name=name, kind="l3g", api_root="http://127.0.0.1:1")

    def load(content, *flags):
        (tmp_path / "devices.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        call_command(
            "importdevices", tmp_path / "devices.csv", *flags, stdout=io.StringIO(), stderr=io.StringIO()
        )
        return dict(Device.objects.values_list("ue_id", "gateway__name")), set(
            Member.objects.values_list("group__group_id", "ue_id")
        )

    return load


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("ä", "a\u0308"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("007", '="007"'),
        (CLEAN + "\ufeff" + CLEAN.replace("ueId", '"ueId"')),
        CLEAN.replace("007", "\u200e'007\u00a0"),
        CLEAN.replace("north,water", "['north', 'water']"),
        "UE ID\tGateway\tGroups\r\nzähler-1\tSMS\tnorth; water\r\n007\t\tnorth\r\n".encode("utf-16"),
        'sep=;\nA, B;;\n;;\nGroups;ue_id;N;gateway;\n"north;water"; zähler-1 ;x;sms;\n;;;;\nnorth;007\n',
        "ueId,gateway,group\nzähler-1,sms,north\nzähler-1,sms,water\nueId,gateway,group\n007,,north",
    ],
)
def test_file_as_spreadsheets_save_it_gives_the_same_result(load, content):
    assert load(content) == LOADED


def test_numbers_are_read_as_people_write_them_and_stay_unique(load):
    load("ueId;Phone;Trigger port\na;+44 (0)7700 900-123;5683,0\nb;00447700900124;\n")
    load("ueId,msisdn\na,447700900124\nb,447700900123\n")

    assert set(Device.objects.values_list("ue_id", "msisdn", "trigger_port")) == {
        ("a", "447700900124", 5683),
        ("b", "447700900123", None),
    }
    for number, cause in (
        ("447700900123", "b has"),
        ("07700900123", "country code"),
        ("4.47701E+11", "rounded"),
    ):
        with pytest.raises(CommandError, match=f"Line 2.*{cause}"):
            load(f"ueId,msisdn\nc,{number}\n")


def numbers():
    return dict(Device.objects.values_list("ue_id", "msisdn"))


def test_national_numbers_are_read_in_the_region_of_the_flag_or_else_the_setting(load, settings):
    american, british = "ueId,msisdn\na,(202) 555-0143\n", "ueId,msisdn\nb,07700 900123\nc,447700900101.0\n"
    for content in (american, british):
        with pytest.raises(CommandError, match=r"Line 2.*--region"):
            load(content)
    with pytest.raises(CommandError, match="'UK' is not a region code such as GB"):
        load(british, "--region", "UK")

    settings.VAE_PHONE_REGION = "GB"
    load(american, "--region", "us"), load(british)

    assert numbers() == {"a": "12025550143", "b": "447700900123", "c": "447700900101"}


def test_number_with_two_readings_needs_a_flag(load):
    content = "ueId,msisdn\na,4795550143\n"
    with pytest.raises(CommandError, match=r"Line 2.*\+14795550143, or \+4795550143.*--ambiguous"):
        load(content, "--region", "US")

    load(content, "--region", "US", "--ambiguous", "national")

    assert numbers() == {"a": "14795550143"}


def test_number_stored_with_its_trunk_zero_is_still_taken(load):
    Device.objects.create(ue_id="old", msisdn="4407700900123")

    with pytest.raises(CommandError, match="old has the MSISDN"):
        load("ueId,msisdn\nnew,+447700900123\n")


def test_ids_saved_as_decimals_are_whole_numbers_unless_marked_or_stored_so(load):
    Device.objects.create(ue_id="456.0")

    devices, members = load("ueId;groups;triggerPort\n123.0;101,0;5,683\n456.0;'2.0;80.0\n'789.0;;'0080\n")

    assert members == {("101", "123"), ("2.0", "456.0")}
    assert {name: Device.objects.get(ue_id=name).trigger_port for name in devices} == {
        "123": 5683,
        "456.0": 80,
        "789.0": 80,
    }


def test_ids_that_only_look_like_numbers_are_kept(load):
    content = 'ueId,groups\n10.100.200.123,"101,202"\n="1.200",NA\n1.200E+03,1.5\n'

    assert load(content)[1] == {
        ("101", "10.100.200.123"),
        ("202", "10.100.200.123"),
        ("NA", "1.200"),
        ("1.5", "1200"),
    }


def test_code_page_is_not_guessed(load):
    with pytest.raises(CommandError, match=r"Line 2 is not UTF-8.*--encoding"):
        load(CLEAN.encode("cp1252"))

    assert load(CLEAN.encode("cp1252"), "--encoding", "cp1252") == LOADED


def test_loading_again_changes_only_the_columns_that_are_there(load):
    load(CLEAN)

    assert load("ueId\nzähler-1\n") == LOADED
    assert load("ueId,gateway\nzähler-1,\n007,mqtt\n") == ({"zähler-1": None, "007": "mqtt"}, LOADED[1])


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "empty"),
        ("name,gateway\na,sms\n", "column ueId"),
        ("ueId\n", "no devices"),
        (b"PK\3\4", "workbook"),
        (CLEAN + "b,fax,\n", "Line 4 names the gateway 'fax'.*mqtt, sms"),
        (CLEAN + "007,mqtt,\n", "Line 4 gives 007 another gateway"),
        (CLEAN + ",sms,\n", "Line 4 has no ueId"),
        (CLEAN + "b,sms,north,water\n", "Line 4 has more cells"),
        (CLEAN + "4.47701E+11,,\n", "Line 4: a spreadsheet has rounded"),
        (CLEAN + "8944110068256270054.0,,\n", "Line 4: a spreadsheet has rounded"),
        (CLEAN + "b,,2.0\n", "Line 4: 2.0 may be a whole number.*'2.0 to keep it"),
        (CLEAN + "100.0,,\n100.1,,\n", "100.0 may be a whole number, or an id like 100.1"),
        (CLEAN + "b,,#N/A\n", "Line 4: #N/A is a spreadsheet's error"),
        (CLEAN + 'b,,"north\nc,,south\n', "Line 4 opens a quote"),
        ("ueId,triggerPort\na,5.000\n", "may be 5 or 5000"),
        ("ueId,triggerPort\na,5.68E+03\n", "rounded 5.68E.03.*enter its values again"),
        ("ueId,triggerPort\na,5683.5\n", "not a number up to 65535"),
        ("<html><table><tr><td>ueId", "HTML"),
        (CLEAN + '"1,001",,\n', 'Line 4.*thousands.*write ="1,001" to keep it'),
        (CLEAN + 'b,,"1,200"\n', "Line 4: 1,200 may be one group or several"),
        (CLEAN + "\uff11\uff12,,\n", "Line 4.*full-width"),
        (CLEAN + "1\u2009200,,\n", "Line 4.*thousands"),
        (CLEAN + "b,,['Old\\xa0Town']\n", "Line 4.*escaped character"),
        (CLEAN.encode() + "é,,\n".encode("cp1252"), "Line 4 is not UTF-8.*But line 2 is UTF-8"),
        (CLEAN + "b,,NULL\n", "Line 4.*empty cell"),
        (CLEAN + "ueId,groups,gateway\n", "Line 4 is a second header"),
        (CLEAN + "Total,2,\n,,\n", "Line 4 looks like a row of totals"),
    ],
)
def test_fault_is_named_and_nothing_is_loaded(load, content, reason):
    with pytest.raises(CommandError, match=reason):
        load(content)

    assert not Device.objects.exists()


@pytest.mark.parametrize(
    "gap", ["\xa0", "\u202f", "\u2009", "\u3000", "\u3164", " \u200b", "\xad ", " \u200d"]
)
@pytest.mark.parametrize("groups", ["{}", '"{0},{0}"', "['{}']", '"[""{}""]"', '"=""{}"""'])
def test_unseen_characters_give_the_ids_that_people_type(load, gap, groups):
    group = groups.format(f"Old{gap}Town")

    _, members = load(f"ueId,groups,externalId\n\u2060bus{gap}1\u200c,{group},bus\u200b@iot.example\n")

    assert members == {("Old Town", "bus 1")}
    assert Device.objects.get().external_id == "bus@iot.example"


def test_ids_that_are_stored_with_a_no_break_space_keep_it(load):
    Device.objects.create(ue_id="bus\xa01")
    Group.objects.create(group_id="Old\xa0Town")

    _, members = load("ueId,groups\nbus\xa01,Old\xa0Town\n1.5,New\xa0Town\n")

    assert members == {("Old\xa0Town", "bus\xa01"), ("New Town", "1.5")}


def test_apostrophe_that_a_message_advises_keeps_a_group_whole(load):
    with pytest.raises(CommandError, match="'123,000 to keep it"):
        load("ueId;groups\na;123,000\n")

    assert load("ueId;groups\na;'123,000\n")[1] == {("123,000", "a")}


@given(st.text("a10,' \xa0\u200b\u200d\u3164\ufe0f", min_size=1, max_size=6))
def test_exported_id_with_unseen_characters_reads_back(name):
    assert names.read_name(names.tidy(as_cell(names.spell(name)))) == name
    assert names.read_list(names.tidy(as_cell(names.spell_list([name])))) == [name]


def test_port_in_exponent_notation_is_read_if_it_has_all_its_digits(load):
    load("ueId,triggerPort\na,5.683E+03\n")

    assert Device.objects.get().trigger_port == 5683
