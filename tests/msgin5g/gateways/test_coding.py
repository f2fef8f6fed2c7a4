import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.msgin5g.gateways.sms import coding

pytestmark = pytest.mark.any_mode


@given(st.text(max_size=400) | st.text("a€{é`@", min_size=100, max_size=500) | st.text("a€[", min_size=100))
def test_any_text_survives_in_parts_that_fit_and_stand_alone(text):
    data_coding, pieces = coding.split(text)

    assert "".join(coding.decode(data_coding, piece) for piece in pieces) == text
    assert max(map(len, pieces)) <= coding.ROOM[data_coding][len(pieces) > 1]


@given(st.binary(max_size=20), st.integers(0, 255))
def test_any_octets_are_text_or_a_value_error(octets, data_coding):
    _, rest = coding.without_header(octets)

    assert octets.endswith(rest)
    assert coding.without_header(coding.with_header(coding.Place(7, 2, 1), octets)) == ((7, 2, 1), octets)
    with contextlib.suppress(ValueError):
        assert isinstance(coding.decode(data_coding, rest), str)
