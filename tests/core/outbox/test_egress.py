"""The guard's decisions. Nothing here opens a connection or resolves a name."""

import contextlib
from ipaddress import IPv6Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.core.outbox.egress import EgressPolicy, Refused

pytestmark = pytest.mark.any_mode

INTERNAL = [
    *("127.0.0.1", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.169.254", "100.64.0.1", "0.0.0.0"),
    *("224.0.0.1", "192.0.0.170", "::1", "::", "fe80::1", "fd00::1", "ff02::1", "::ffff:10.0.0.1"),
    *("64:ff9b::a00:1", "2002:a00:1::", "::a00:1"),
]


def allows(setting, uri):
    with contextlib.suppress(Refused):
        return bool(EgressPolicy.parse(setting).check(uri))
    return False


@pytest.mark.parametrize("address", INTERNAL)
def test_public_leaves_out_internal_addresses(address):
    assert not EgressPolicy.parse("public").allows_address(address, "app.example")
    assert not allows("public", f"http://[{address}]/" if ":" in address else f"http://{address}/")


@pytest.mark.parametrize(
    "host", ["127.1", "2130706433", "0x7f000001", "0177.0.0.1", "localhost", "LOCALHOST."]
)
def test_public_leaves_out_other_spellings_of_loopback(host):
    assert not allows("public", f"http://{host}/")


@pytest.mark.parametrize(
    ("setting", "uri", "allowed"),
    [
        ("public", "https://app.example/notify", True),
        ("public", "http://8.8.8.8/", True),
        ("public", "http://[2001:4860::1]/", True),
        ("public", "https://bücher.example/", True),
        ("public", "ftp://app.example/", False),
        ("public", "https://app.example/" + "x" * 2048, False),
        ("public", "https://app.example/\r\nHost: x", False),
        ("loopback", "http://localhost:9000/", True),
        ("loopback", "http://[::1]:9000/", True),
        ("loopback", "http://app.example/", False),
        ("loopback", "http://127.0.0.1@app.example/", False),
        ("loopback", "http://8.8.8.8/", False),
        ("10.0.0.0/8, App.Example", "http://10.9.8.7/", True),
        ("10.0.0.0/8, App.Example", "http://app.example./", True),
        ("10.0.0.0/8, App.Example", "http://other.app.example/", False),
        ("10.0.0.0/8, App.Example", "http://127.0.0.1/", False),
    ],
)
def test_uri_is_judged_by_the_setting(setting, uri, allowed):
    assert allows(setting, uri) is allowed


def test_only_a_listed_name_may_lead_to_an_internal_address():
    policy = EgressPolicy.parse("public,app.internal")

    assert policy.allows_address("10.0.0.1", "app.internal")
    assert not policy.allows_address("10.0.0.1", "other.internal")


def test_wrong_entry_is_named():
    with pytest.raises(ValueError, match=r"'10.0.0.0/33'"):
        EgressPolicy.parse("public,10.0.0.0/33")


@given(st.ip_addresses(v=4), st.sampled_from(["public", "loopback", "10.0.0.0/8"]))
def test_ipv4_is_judged_the_same_inside_ipv6(address, setting):
    policy = EgressPolicy.parse(setting)

    assert policy.allows_address(str(IPv6Address(f"::ffff:{address}"))) == policy.allows_address(str(address))


@given(st.text("htp:/[]@.%#?\\ 0179xaé\0", max_size=20))
def test_with_nothing_allowed_any_text_is_refused(rest):
    with pytest.raises(Refused):
        EgressPolicy().check(f"http://{rest}")
