"""`python -m tests.releases.record NAME COMMIT` runs that commit, and writes `recorded/NAME`."""

import argparse
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from tests.releases import sources, surface
from tests.releases.conversation import server_frames
from tests.releases.databases import Database
from tests.releases.recordings import ADDRESS, FOLDER, HOST, RECORDED, receiver_id
from tests.releases.scenario import Scenario
from tests.releases.stage import Stage
from tests.support.server import Server
from tests.support.services import Services
from tests.support.shared import ROOT, SHARED

# Ours, or in use. The test makes the CAPIF keys anew, so that none is committed and no certificate expires.
KEPT_FILES = ("secret-key", "files/*")
# django-oauth-toolkit's for other grants, and those of Django and django-axes that we do not use.
UNUSED = ("oauth2_provider_", "axes_", "auth_user_user_permissions")


def as_json(value):
    """One line for each entry of the first two levels, which keeps it short and its changes readable."""

    def write(value, depth):
        if depth == 2 or not value or not isinstance(value, dict | list):
            return json.dumps(value, ensure_ascii=False)
        pad = " " * depth
        if isinstance(value, list):
            return "[\n" + ",\n".join(f"{pad} {write(each, depth + 1)}" for each in value) + f"\n{pad}]"
        entries = (f"{pad} {json.dumps(name)}: {write(each, depth + 1)}" for name, each in value.items())
        return "{\n" + ",\n".join(entries) + f"\n{pad}}}"

    return write(value, 0) + "\n"


def record_data(target, folder, services):
    # A data folder keeps a key of its own. In production mode the operator gives one.
    settings = {"VAE_SECRET_KEY": secrets.token_urlsafe(50)} if services else {}
    with Stage() as stage:
        # A set of segments would otherwise end during the downtime, and a slow recording change a QoS level.
        stage.open(folder, services, **settings, VAE_SEGMENT_TIMEOUT=3600, VAE_QOS_PATIENCE=3600)
        stage.add_its_broker()
        facts = {"settings": settings, "addresses": stage.addresses} | Scenario(stage).run()
        data, database = folder / "data", Database.of(stage.server)
        facts |= {
            "recorded at": datetime.now(UTC).isoformat(),
            "mocks": stage.memory(),
            "files": {
                str(p.relative_to(data)): p.read_text() for kept in KEPT_FILES for p in data.glob(kept)
            },
        }
        unused = UNUSED if services else (*UNUSED, "runtime_idseries")  # That is for PostgreSQL's failovers.
        empty = [
            table for table, rows in database.rows().items() if not rows and not table.startswith(unused)
        ]
        assert not empty, f"The scenario leaves these tables empty: {empty}"
        assert all(each["id"] == receiver_id(each["client_id"], each["url"]) for each in facts["receivers"])
        for suffix, text in (("sql", database.dump()), ("json", as_json(facts))):
            text = text.replace(str(folder), FOLDER).replace(f"'{socket.gethostname()}:", f"'{HOST}:")
            assert not [
                own
                for own in (folder.parent, ROOT, sys.prefix, f"{socket.gethostname()}:")
                if str(own) in text
            ]
            assert set(ADDRESS.findall(text)) <= set(stage.addresses.values())
            (target / f"{database.mode}.{suffix}").write_text(text)


def record(target, commit, scratch):
    for name in ("surface", "frames", "sqlite", "postgresql"):
        (scratch / name).mkdir()
    described = surface.describe(scratch / "surface")
    with closing(Server(scratch / "frames", services={})) as server:
        described["frames from the server"] = server_frames(server.start())
    (target / "surface.json").write_text(as_json(described))
    (target / "release.json").write_text(as_json({"commit": commit, "migrations": surface.migrations()}))
    record_data(target, scratch / "sqlite", {})
    with closing(Services()) as services:
        record_data(target, scratch / "postgresql", services.urls)


def in_copy_of(commit, target, scratch):
    """Runs this again, in a tree with that commit's product and the present tests."""
    commit = subprocess.check_output(
        ["git", "rev-parse", f"{commit}^{{commit}}"], cwd=ROOT, text=True
    ).strip()
    sources.extract(commit, scratch)
    shutil.rmtree(scratch / "tests")
    shutil.copytree(ROOT / "tests", scratch / "tests", symlinks=True)
    (scratch / "recording").mkdir()
    command = [sys.executable, "-m", __spec__.name, "--in-copy", "recording", commit]
    environment = os.environ | {"VAE_SHARED_DIR": str(SHARED), "PYTHONPATH": str(scratch)}
    subprocess.run(command, cwd=scratch, env=environment, check=True)
    shutil.copytree(scratch / "recording", target)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="of the new folder, such as v2")
    parser.add_argument("commit")
    parser.add_argument("--in-copy", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="vae-release-") as scratch:
        if options.in_copy:
            record(ROOT / options.name, options.commit, Path(scratch).resolve())
        elif (RECORDED / options.name).exists():
            parser.error(f"{options.name} is recorded already, and a recording never changes")
        else:
            in_copy_of(options.commit, RECORDED / options.name, Path(scratch))


if __name__ == "__main__":
    main()
