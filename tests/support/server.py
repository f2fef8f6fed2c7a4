"""A real `vae serve` on private ports, with a database of its own."""

import json
import os
import re
import secrets
import shutil
import socket
import ssl
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import psycopg
import redis

from tests.support.forking import Fork
from tests.support.ports import free_port
from tests.support.shared import ROOT
from tests.support.waiting import FIRST_START, eventually

VAE = [sys.executable, str(ROOT / "manage.py")]
PRODUCTION = bool(os.environ.get("DATABASE_URL"))


def clean_environment(**settings):
    dropped = ("VAE_", "DJANGO_", "DATABASE_", "REDIS_", "MAKE", "ARGS", "PYTHONDONTWRITEBYTECODE")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    inherited = {name: value for name, value in inherited.items() if not name.lower().endswith("_proxy")}
    return (
        inherited | {"VAE_EGRESS_ALLOW": "loopback"} | {name: str(value) for name, value in settings.items()}
    )


class Process:
    """One `vae serve`."""

    def __init__(self, arguments, environment, log, launch=subprocess.Popen):
        self.log = log
        with log.open("a") as output:
            self.popen = launch(
                [*VAE, "serve", *map(str, arguments)],
                env=environment,
                stdout=output,
                stderr=output,
                cwd=log.parent,
            )

    def wait_until_ready(self, times=1):
        eventually(
            lambda: self.log.read_text().count("Ready:") >= times or self.popen.poll() is not None,
            FIRST_START,
        )
        assert self.popen.poll() is None, self.log.read_text()

    def role_pid(self, role):
        listing = subprocess.check_output(["ps", "-A", "-ww", "-o", "pid=,ppid=,comm="], text=True)
        found = re.search(rf"^\s*(\d+)\s+{self.popen.pid} vae-{role}$", listing, re.MULTILINE)
        return int(found[1]) if found else None

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(30)


class Agent:
    """One agent.py."""

    def __init__(self, environment):
        environment = environment | {"DJANGO_SETTINGS_MODULE": "vaeproject.settings"}
        command = [sys.executable, str(ROOT / "tests/support/agent.py")]
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.process = Fork(command, environment, ROOT, stdin=theirs, stdout=theirs)
            self.line = ours.makefile("rw")

    def ask(self, name, arguments):
        print(json.dumps([name, arguments], default=str), file=self.line, flush=True)
        answer = json.loads(self.line.readline())
        assert "error" not in answer, answer["error"]
        return answer["value"]

    def close(self):
        self.line.close()
        self.process.wait()


class Server:
    def __init__(self, folder, trust=None, template=None, services=os.environ, **settings):
        """`template` is a server whose database is copied, which is quicker than migrating."""
        self.folder = Path(folder)
        self.launch = Fork if template else subprocess.Popen
        self.services = {name: services[name] for name in ("DATABASE_URL", "REDIS_URL") if name in services}
        self.port, self.link_port = free_port(), free_port()
        self.tls = ssl.create_default_context(cafile=trust) if trust else None
        s = "s" if trust else ""
        self.api = f"http{s}://127.0.0.1:{self.port}"
        self.link = f"ws{s}://127.0.0.1:{self.link_port}"
        self.database = f"vae_test_{secrets.token_hex(6)}"
        self.log = self.folder / "server.log"
        self.log.touch()
        storage = {
            "VAE_DATA_DIR": self.folder / "data",
            "VAE_PORT": self.port,
            "VAE_LINK_PORT": self.link_port,
        }
        if template and not self.services:
            shutil.copytree(template.folder / "data", self.folder / "data")
        if self.services:
            self._sql(
                f"CREATE DATABASE {self.database} TEMPLATE {template.database if template else 'DEFAULT'}"
            )
            url = urlsplit(self.services["DATABASE_URL"])._replace(path=f"/{self.database}").geturl()
            storage |= {"DATABASE_URL": url, "REDIS_URL": self.services["REDIS_URL"]}
        self.environment = clean_environment(**storage | settings)
        self.main = self.agent = None
        self.others = []

    def _sql(self, statement):
        with psycopg.connect(self.services["DATABASE_URL"], autocommit=True) as connection:
            connection.execute(statement)

    def start(self):
        starts = self.log.read_text().count("Ready:")
        self.main = Process([], self.environment, self.log, self.launch)
        self.main.wait_until_ready(starts + 1)
        eventually(lambda: self.get("/readyz").status_code == 200)
        return self

    def start_more(self, roles):
        """Further processes on the same database. Returns the root of the link among them."""
        port = free_port()
        arguments = ["--only", roles, "--port", free_port(), "--link-port", port]
        environment = self.environment | {"VAE_API_ROOT": self.api}
        self.others.append(Process(arguments, environment, self.folder / f"{port}.log", self.launch))
        self.others[-1].wait_until_ready()
        self.others[-1].port = arguments[3]
        return f"ws://127.0.0.1:{port}"

    def kill(self):
        self.main.popen.kill()
        self.main.popen.wait()
        eventually(lambda: not self.listens(self.port) and not self.listens(self.link_port))

    def close(self):
        if self.agent:
            self.agent.close()
        for process in filter(None, [*self.others, self.main]):
            process.stop()
        if self.services:
            self._sql(f"DROP DATABASE {self.database} WITH (FORCE)")
            with redis.Redis.from_url(self.services["REDIS_URL"]) as store:
                for key in store.scan_iter(f"vae:{self.database}:*"):
                    store.delete(key)

    @staticmethod
    def listens(port):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def http(self, **options):
        return httpx.Client(
            base_url=self.api, verify=self.tls or False, trust_env=False, timeout=30, **options
        )

    def get(self, path):
        with self.http() as http:
            return http.get(path)

    def printed(self, label):
        """A value from the first start's output."""
        return re.search(rf"{label}: +(\S+)", self.log.read_text())[1]

    def _ask(self, name, *arguments):
        self.agent = self.agent or Agent(self.environment)
        return self.agent.ask(name, arguments)

    def vae(self, *arguments):
        return self._ask("command", *arguments)

    def rows(self, model, *fields, **filters):
        return self._ask("rows", model, fields, filters)

    def wait_for(self, model, **filters):
        eventually(lambda: self.rows(model, "pk", **filters))
