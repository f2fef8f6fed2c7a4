"""Reads DATABASE_URL in libpq's form, with any number of hosts. No message repeats a part of a password."""

import re
from typing import Any
from urllib.parse import unquote

import environ

ENCODE = "Characters such as # / ? [ ] in a user name or password must be percent-encoded: # is %23."
_URL = re.compile(
    r"(?i:postgres(?:ql)?)://(?:(?P<user>[^:/?]*)(?::(?P<password>[^/?]*))?@)?(?P<hosts>[^/?]*)"
    r"(?P<path>/[^?]*)?(?P<query>\?.*)?"
)
_HOST = re.compile(r"(?:\[(?P<address>[^\]]+)\]|(?P<name>[^:\[\]]*))(?::(?P<port>[0-9]{0,5}))?")
_LOGIN = {"dbname": "NAME", "user": "USER", "password": "PASSWORD", "host": "HOST", "port": "PORT"}
_NOT_LIBPQ = {"assume_role", "isolation_level", "pool", "prepare_threshold", "server_side_binding"}


def parse(url: str) -> dict[str, Any]:
    """Returns an entry of Django's DATABASES, or raises a `ValueError` that continues "DATABASE_URL"."""
    form = "must be a URL of the form postgresql://user:password@host:port,host:port/database."
    if not (parts := _URL.fullmatch(url)):
        raise ValueError(form)
    path, query = parts["path"] or "/", parts["query"] or ""
    hosts = [host for host in map(_HOST.fullmatch, parts["hosts"].split(",")) if host]
    ports = [host["port"] or "" for host in hosts]
    is_valid = len(hosts) > parts["hosts"].count(",") and all(0 < int(port) < 65536 for port in ports if port)
    is_cut = re.search("@.*/", path) or (not parts["path"] and re.match("[^&]*@[^&]*/", query))
    if "#" in url or is_cut or (not is_valid and "@" in path + query):
        raise ValueError(f"cannot be read. {ENCODE}")
    if not is_valid:
        raise ValueError(form)
    # django-environ reads the rest. It would give one host's port to another, and keep IPv6's brackets.
    config = environ.Env.db_url_config(f"postgresql://{path}{query}")
    options = config.setdefault("OPTIONS", {})
    config |= {
        "NAME": unquote(path[1:]),
        "USER": unquote(parts["user"] or ""),
        "PASSWORD": unquote(parts["password"] or ""),
        "HOST": config["HOST"] or ",".join(unquote(host["address"] or host["name"]) for host in hosts),
        "PORT": ",".join(ports) if any(ports) else "",
    }
    for name, _, value in (pair.partition("=") for pair in query[1:].split("&")):
        if name in _LOGIN:  # They overrule the URL's other parts, and "+" and "007" mean what they say.
            config[_LOGIN[name]] = unquote(value)
            options.pop(name, None)
    if not config["NAME"]:
        raise ValueError("names no database. Write it as postgresql://user@host/database.")
    if options.get("ssl") == "true":  # JDBC's spelling, which libpq takes in a URL.
        options["sslmode"] = options.get("sslmode", "require")
        del options["ssl"]
    _check_names(options)
    if "," in str(config["HOST"] or options.get("host") or options.get("hostaddr")):
        options.setdefault("target_session_attrs", "read-write")  # Otherwise a standby would be taken.
    return config


def _check_names(options: dict[str, Any]) -> None:
    from psycopg.pq import Conninfo  # Embedded mode is spared the import.

    known = _NOT_LIBPQ | {option.keyword.decode() for option in Conninfo.get_defaults()}
    if unknown := sorted(options.keys() - known):
        raise ValueError(f"has the parameter {unknown[0]!r}, which PostgreSQL's libpq does not know.")
