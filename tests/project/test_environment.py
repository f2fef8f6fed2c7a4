"""Settings as PostgreSQL's manual, hosting services and Kubernetes write them."""

from pathlib import Path
from urllib.parse import quote

import pytest
from hypothesis import given, strategies
from psycopg.conninfo import conninfo_to_dict

from vaeproject import environment as env


def read(url):
    config = env.database(url, Path())
    names = {"NAME": "dbname", "USER": "user", "PASSWORD": "password", "HOST": "host", "PORT": "port"}
    return config["OPTIONS"] | {theirs: config[ours] for ours, theirs in names.items() if config[ours]}


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://vae:secret@a:5432,b:5433/vae?target_session_attrs=primary",
        "postgresql://a,b:5433/vae",
        "postgres://a:5433,b/vae",
        "postgresql://vae@[2001:db8::1]:5433,[::1],c/vae",
        "postgresql://[::1]/vae",
        "postgresql://%2Fvar%2Frun%2FPG/vae",
        "postgresql:///vae?host=a,b&port=1,2",
        "postgresql://a/?dbname=vae&user=me@server",
        "postgresql://a/vae?ssl=true",
        "postgresql:///vae",
    ],
)
def test_database_url_means_what_it_means_to_libpq(url):
    assert read(url).items() >= conninfo_to_dict(url).items()


@pytest.mark.parametrize("url", ["postgresql://a,b/vae", "postgresql:///vae?host=a,b"])
def test_standby_among_the_hosts_is_passed_over(url):
    assert read(url)["target_session_attrs"] == "read-write"


@given(strategies.text(min_size=1))
def test_any_encoded_password_is_read(password):
    assert read(f"postgresql://vae:{quote(password, safe='')}@a:1,b/vae")["password"] == password


@pytest.mark.parametrize("rest", ["a+b?password=a+b", "x?dbname=007&password=007", "d?host=g&user=v&port=7"])
def test_login_in_the_query_means_what_it_means_to_libpq(rest):
    url = f"postgresql://u@h:1/{rest}"

    assert read(url).items() >= conninfo_to_dict(url).items()


def test_at_signs_need_no_encoding():
    found = read("postgresql://me@server:p@ss@a/vae")

    assert (found["user"], found["password"], found["host"]) == ("me@server", "p@ss", "a")


@pytest.mark.parametrize(
    "password", ["hunter#2", "12#hunter", "#hunter", "hunter/2", "12/hunter", "12?hunter"]
)
@pytest.mark.parametrize(
    ("name", "url", "reader"),
    [
        ("DATABASE_URL", "postgresql://vae:{}@db/vae", lambda name: read(env.text(name))),
        ("REDIS_URL", "redis://:{}@cache:6379/0", lambda _: env.redis_url(None)),
        ("VAE_MQTT_URL", "mqtt://vae:{}@broker", lambda name: env.service_url(name, "mqtt")),
    ],
)
def test_password_that_needs_encoding_is_told_so(monkeypatch, name, url, reader, password):
    monkeypatch.setenv(name, url.format(password))

    with pytest.raises(env.SettingError, match=f"^{name} .*percent-encoded") as refusal:
        reader(name)

    assert "hunter" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://a/vae?pgbouncer=true", "'pgbouncer'"),
        ("postgresql://a:1,b:x/vae", "of the form"),
        ("postgresql://a:70000/vae", "of the form"),
        ("mysql://a/vae", "of the form"),
        ("postgresql://a,b", "names no database"),
    ],
)
def test_wrong_database_url_is_told_its_fault(url, cause):
    with pytest.raises(env.SettingError, match=cause):
        read(url)


@pytest.mark.parametrize("name", ["VAE_PORT", "VAE_LINK_PORT"])
@pytest.mark.parametrize("value", ["tcp://10.0.0.1:80", "udp://10.0.0.1:80", "tcp://[fd00::1]:443"])
def test_port_that_kubernetes_injects_is_ignored(monkeypatch, name, value):
    monkeypatch.setenv(name, value)

    assert env.count(name, 8000) == 8000


def test_other_wrong_port_is_still_refused(monkeypatch):
    monkeypatch.setenv("VAE_PORT", "http://10.0.0.1:80")

    with pytest.raises(env.SettingError, match="VAE_PORT"):
        env.count("VAE_PORT", 8000)
