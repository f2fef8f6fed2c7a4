import base64
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rest_framework.serializers import ValidationError

from apps.core.sbi import codec, features, fields
from apps.core.sbi.problems import Problem

pytestmark = pytest.mark.any_mode

offsets = st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))
times = st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1), timezones=offsets)  # noqa: DTZ001


@given(times, st.sampled_from("Tt "))
def test_any_time_is_read_to_the_millisecond_and_written_in_utc(time, separator):
    read = codec.read_time(time.isoformat(separator))

    assert timedelta(0) <= time - read < timedelta(milliseconds=1)
    assert codec.write_time(read).endswith("Z")
    assert datetime.fromisoformat(codec.write_time(read)) == read


def test_leap_second_is_the_next_minute():
    assert codec.read_time("2016-12-31T23:59:60Z") == datetime(2017, 1, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    "text", ["2030-02-30T00:00:00Z", "2030-01-01", "20300101T000000Z", "9999-12-31T23:59:59-01:00", ""]
)
def test_other_times_are_refused(text):
    with pytest.raises(ValueError, match="RFC 3339"):
        codec.read_time(text)


@given(st.one_of(st.binary().map(lambda raw: base64.b64encode(raw).decode()), st.text("AQ=/+-_ \n")))
def test_payload_passes_exactly_if_it_has_the_shape_of_base64(text):
    digits = text.rstrip("=")
    proper = len(text) % 4 == 0 and len(text) - len(digits) <= 2 and not set(digits) & set("=-_ \n")
    try:
        assert fields.Payload().to_internal_value(text) == text
        assert proper
    except ValidationError:
        assert not proper


@given(st.one_of(st.binary(), st.text('{}[]":,1a\\u').map(str.encode)))
def test_any_bytes_are_an_object_or_a_problem(raw):
    try:
        outcome = codec.read_object(raw)
    except Problem as problem:
        outcome = problem.status
    assert outcome == 400 or isinstance(outcome, dict)


@given(st.integers(0, 2**200), st.integers(0, 255))
def test_features_are_the_and_of_both_sides(offered, supported):
    agreed = features.negotiate({"suppFeat": f"{offered:x}"}, supported)

    assert int(agreed["suppFeat"], 16) == offered & supported
