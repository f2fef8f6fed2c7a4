"""The files in deploy/, as far as they run without a Docker engine and without systemd as process 1."""

import configparser
import json
import os
import re
import shutil
import ssl
import subprocess
import sys

import httpx
import pytest
import trustme
import yaml

from tests.support.parties import b64
from tests.support.server import Server, clean_environment, free_port
from tests.support.shared import ROOT
from tests.support.waiting import eventually

pytestmark = pytest.mark.any_mode
DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def program(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") or pytest.skip(f"needs {name}")


def unit(name):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string((DEPLOY / "systemd" / name).read_text())
    return parser


def test_one_service_builds_the_image_and_the_others_wait_for_it():
    ours = {name: each for name, each in SERVICES.items() if each["image"] == "vae-server"}

    [builder] = [name for name, each in ours.items() if "build" in each]

    del ours[builder]
    assert {name: (each["pull_policy"], builder in each["depends_on"]) for name, each in ours.items()} == (
        dict.fromkeys(("web", "link", "worker", "beat"), ("never", True))
    )


def test_compose_takes_the_file_with_the_example_settings(tmp_path):
    compose = (
        [shutil.which("docker-compose")] if shutil.which("docker-compose") else [program("docker"), "compose"]
    )
    if subprocess.run([*compose, "version"], capture_output=True).returncode:
        pytest.skip("needs Docker Compose")
    shutil.copy(DEPLOY / "compose.yaml", tmp_path)
    example = (DEPLOY / "vae.env.example").read_text()
    (tmp_path / ".env").write_text(example.replace("POSTGRES_PASSWORD=", "POSTGRES_PASSWORD=abc"))

    config = subprocess.check_output(
        [*compose, "config", "--format", "json"], cwd=tmp_path, env=clean_environment()
    )

    settings = json.loads(config)["services"]["worker"]["environment"]
    assert (settings["DATABASE_URL"], settings["VAE_TLS_PROXY"]) == (
        "postgresql://vae:abc@postgres/vae",
        "true",
    )


@pytest.mark.parametrize("role", ["web", "link"])
def test_health_check_follows_its_port_and_not_a_proxy(server, new_receiver, role):
    _, _, *code, _, path = SERVICES[role]["healthcheck"]["test"]
    failing = new_receiver()
    failing.answer = lambda request: 503
    environment = clean_environment(http_proxy=failing.root)

    statuses = [
        subprocess.run([sys.executable, *code, str(port), path], env=environment).returncode
        for port in (server.port if role == "web" else server.link_port, failing.server.server_port)
    ]

    assert statuses == [0, 1]


def test_build_context_is_what_the_dockerfile_copies():
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    patterns = (ROOT / ".dockerignore").read_text().splitlines()

    assert "*" in patterns
    assert {line[1:] for line in patterns if line.startswith("!")} == set(" ".join(copies).split())


def test_roles_follow_the_migration_without_being_tied_to_it():
    role = unit("vae@.service")["Unit"]

    ties = {name for name, units in role.items() if "vae-migrate.service" in units.split()}

    assert ties == {"wants", "after"}
    assert role["StartLimitIntervalSec"] == "0"


def test_roles_can_write_to_the_documented_shared_folder():
    folder = re.search(r'"location": "(.+?)"', (ROOT / "docs/applications/files.md").read_text())[1]
    service = unit("vae@.service")["Service"]

    assert service["ProtectSystem"] == "full"  # It shuts only the first four.
    shut = ["/usr", "/boot", "/efi", "/etc", "/home", "/root", *service["ReadOnlyPaths"].split()]
    assert not folder.startswith(tuple(shut))


def test_systemd_takes_the_units(tmp_path):
    for file in (DEPLOY / "systemd").iterdir():
        (tmp_path / file.name).write_text(file.read_text().replace("/opt/vae", sys.prefix))
    names = ["vae.target", "vae-migrate.service", "vae@web.service"]

    run = subprocess.run(
        [program("systemd-analyze"), "verify", *(tmp_path / name for name in names)],
        capture_output=True,
        text=True,
    )

    assert (run.returncode, [line for line in run.stderr.splitlines() if "vae" in line]) == (0, [])


@pytest.fixture
def nginx(server, tmp_path):
    """The shipped file, with our ports and certificate. Gives its port, and a context that trusts it."""
    authority, port = trustme.CA(), free_port()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    site = re.sub(r"/etc/vae/\w+\.pem", str(tmp_path / "tls.pem"), (DEPLOY / "nginx.conf").read_text())
    for shipped, ours in ((":8000", f":{server.port}"), (":8001", f":{server.link_port}")):
        site = site.replace(shipped, ours)
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {tmp_path / kind};" for kind in kinds)
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; error_log stderr; events {{}}\n"
        f"http {{ access_log off; {folders}\n{site} }}"
    )
    command = [program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf"]
    subprocess.run([*command, "-t"], check=True)
    with subprocess.Popen(command) as process:
        try:
            eventually(lambda: Server.listens(port))
            tls = ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())
            tls.maximum_version = ssl.TLSVersion.TLSv1_2  # The WebSocket client can hang on session tickets.
            yield port, tls
        finally:
            process.terminate()


def test_nginx_serves_both_ports_under_one_name(nginx, server, app, subscription, new_vehicle):
    port, tls = nginx
    vehicle = new_vehicle(link=f"wss://127.0.0.1:{port}", ssl=tls)
    uri = f"https://127.0.0.1:{port}{subscription.removeprefix(server.api)}/message-deliveries"

    with httpx.Client(verify=tls, http2=True, trust_env=False, headers=app.http.headers) as http:
        made = http.post(uri, json={"ueId": vehicle.ue_id, "payload": b64("hi")})

    assert (made.http_version, made.status_code, vehicle.texts()) == ("HTTP/2", 201, ["hi"])
