"""Where ids come from, and what a file may replace."""

import pytest
from django.core.management import CommandError

from apps.core.geo.geojson import AreaFileError, read_areas
from apps.core.geo.geometry import to_shape
from apps.core.geo.services import save_areas
from tests.core.geo.files import box, collection, feature
from tests.core.geo.stored import areas_at, loaded


def export(*names, west=0, first=1, inside=False):
    features = [feature(name, box(west + at, 0, west + at + 1, 1)) for at, name in enumerate(names)]
    for number, each in enumerate(features, first):
        (each["properties"] if inside else each)["id"] = number
    return collection(*features)


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_row_number_does_not_replace_an_area_of_another_name(load, inside, flags):
    load(export("North", "South", inside=inside))

    with pytest.raises(CommandError, match=r"'East' would replace 'North'.*--id-property name.*--id-prefix"):
        load(export("East", "West", "Port", west=10, inside=inside), *flags)

    assert (loaded(), areas_at(0.5, 0.5)) == ({"1", "2"}, {"1"})


@pytest.mark.parametrize(
    ("flags", "geo_id", "told"),
    [
        (["--id-property", "name"], "East", "Ids come from the property 'name'."),
        (["--id-prefix", "b-"], "b-1", "Ids come from the features' own 'id'."),
        (["--id-property", "id"], "1", "Replaced: 1, 2\n"),
    ],
)
def test_each_flag_that_the_refusal_names_loads_the_second_export(load, flags, geo_id, told):
    load(export("North", "South"))

    assert told in load(export("East", "West", west=10), *flags)
    assert areas_at(0.5, 10.5) == {geo_id}
    load(export("East", "West", west=20), *flags[: 2 * (geo_id != "1")])  # The new names are kept.


def test_same_names_and_real_codes_are_updated(load):
    load(export("North", "South"))
    load(export("Asnières", first=92004))

    assert "Replaced: 1, 2\n" in load(export("North", "South", west=10))
    assert "Replaced: 92004\n" in load(export("Asnières-sur-Seine", first=92004))


def test_area_whose_name_is_not_known_is_replaced_only_in_its_place(load):
    save_areas({"1": to_shape(feature("", box(0, 0, 1.1, 1))["geometry"])})

    with pytest.raises(CommandError, match="would replace an area in another place"):
        load(export("East", west=10))
    assert "1 updated" in load(export("North"))


def test_dry_run_reports_and_changes_nothing(load):
    load(export("North"))

    report = load(export("North", "South", west=10), "--dry-run")

    assert "(1 new, 1 updated): 1, 2" in report
    assert "Would replace: 1\n" in report
    assert (loaded(), areas_at(0.5, 0.5)) == ({"1"}, {"1"})


def test_features_with_one_id_are_joined_only_when_asked(load):
    document = collection(feature("isles", box(0, 0, 1, 1)), feature("isles", box(5, 0, 6, 1)))
    with pytest.raises(CommandError, match=r"same id as feature 1.*--merge"):
        load(document)

    assert "Joined from several features: isles" in load(document, "--merge")
    assert areas_at(0.5, 0.5) == areas_at(0.5, 5.5) == {"isles"}


def test_file_without_ids_is_told_which_properties_would_do(load):
    features = [feature("", box(0, 0, 1, 1)) | {"properties": {"land": "FR", "nom": nom}} for nom in "ab"]

    with pytest.raises(CommandError, match=r"--id-property.*differ for every feature: nom"):
        load(collection(*features))


def test_lone_feature_takes_the_name_of_its_file(load):
    assert "from the file's name" in load(feature("", box(0, 0, 1, 1)), name="St. Paul.geojson")
    assert loaded() == {"St. Paul"}


@pytest.mark.parametrize(
    "sign",
    [
        {"exceededTransferLimit": True},
        {"properties": {"exceededTransferLimit": True}},
        {"numberMatched": 250},
        {"totalFeatures": 250},
        {"links": [{"rel": "next", "href": "?offset=1"}]},
    ],
)
def test_one_page_of_a_longer_list_loads_only_with_the_flag(load, sign):
    with pytest.raises(CommandError, match=r"one page of a longer list.*--allow-partial"):
        load(export("North") | sign)

    assert "Warning: The file is one page" in load(export("North") | sign, "--allow-partial")
    assert "Warning" not in load(export("North") | {"exceededTransferLimit": False, "numberMatched": 1})


def test_reading_without_a_report_refuses_to_skip():
    polygon = b'{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1]]]}'

    assert read_areas(polygon, fallback_id="a.b")["a.b"].area == 0.5
    with pytest.raises(AreaFileError, match="Feature 2 has no geometry"):
        read_areas(b'[%s, {"geometry": null}]' % polygon, geo_id="a")


def test_an_accent_saved_apart_from_its_letter_gives_the_id_that_people_type(load):
    load(collection(feature("Se\u0300vres", box(0, 0, 1, 1))))

    assert loaded() == {"S\u00e8vres"}


def test_an_area_that_is_stored_with_its_accent_apart_is_still_replaced(load):
    load(collection(feature("any", box(0, 0, 1, 1))), "--id", "Se\u0300vres")

    report = load(collection(feature("Se\u0300vres", box(5, 5, 6, 6))))

    assert "Replaced: Se\u0300vres" in report
    assert loaded() == areas_at(5.5, 5.5) == {"Se\u0300vres"}


def test_the_way_an_accent_is_saved_makes_no_other_name(load):
    load(export("S\u00e8vres", "South"))

    assert "Replaced: 1, 2" in load(export("Se\u0300vres", "South"))


@pytest.mark.parametrize(
    "saved",
    [
        *(f"Old{gap}Town" for gap in ("\xa0", "\u202f", "\u2009", "\u3000", "\u2028", "\u3164", " \xa0")),
        *(f"{mark}Old To{mark}wn{mark}" for mark in "\u200b\ufeff\u2060\xad\u200e\u202c\u200d\u2066"),
    ],
)
def test_unseen_characters_give_the_id_that_people_type(load, saved):
    assert "tidied in these ids: Old Town" in load(feature(saved, box(0, 0, 1, 1)))
    load(feature("any", box(5, 5, 6, 6)), "--id", saved)

    assert loaded() == areas_at(5.5, 5.5) == {"Old Town"}


@pytest.mark.parametrize(
    "geo_id", ["\u062e\u0631\u0645\u200c\u0622\u0628\u0627\u062f", "\u2764\ufe0f", "Old  Town"]
)
def test_joiners_that_belong_to_a_word_are_kept(load, geo_id):
    load(feature(geo_id, box(0, 0, 1, 1)))

    assert loaded() == {geo_id}


@pytest.mark.parametrize("also", [set(), {"Vieux Sèvres"}])
def test_area_that_is_stored_with_a_no_break_space_keeps_its_id(load, also):
    ids = {"Vieux\xa0S\u00e8vres", *also}
    save_areas(dict.fromkeys(ids, to_shape(feature("", box(0, 0, 1, 1))["geometry"])))

    report = load(feature("Vieux\xa0Se\u0300vres", box(5, 5, 6, 6)))

    assert loaded() == areas_at(5.5, 5.5) == ids
    assert ("a message to 'Vieux Sèvres' does not reach" in report) == (not also)


def test_stored_look_alike_of_a_new_id_is_named(load):
    save_areas({"Old\xa0Town": to_shape(feature("", box(0, 0, 1, 1))["geometry"])})

    assert r"'Old\xa0Town' only looks like 'Old Town'" in load(feature("Old Town", box(5, 5, 6, 6)))
    assert areas_at(0.5, 0.5) == {"Old\xa0Town"}


def test_ids_that_only_unseen_characters_tell_apart_are_refused(load):
    with pytest.raises(CommandError, match="same id as feature 1, but for accents or unseen characters"):
        load(collection(feature("a b", box(0, 0, 1, 1)), feature("a\xa0b", box(5, 5, 6, 6))))


def test_single_id_says_that_it_joins_the_features(load):
    assert "All 2 features were joined" in load(export("North", "South"), "--id", "both")
