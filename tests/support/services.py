"""A PostgreSQL, a Redis and a PgBouncer of our own, on private ports.

`python -m tests.support.services COMMAND` runs a command with DATABASE_URL and REDIS_URL set to them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import redis

from tests.support.relay import moved_to
from tests.support.server import Server, free_port
from tests.support.shared import need
from tests.support.waiting import eventually

OWNER = {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}  # They refuse root.


def _programs(*names):
    folders = [*map(str, Path("/usr/lib/postgresql").glob("*/bin")), os.environ["PATH"], "/usr/sbin"]
    return {name: shutil.which(name, path=os.pathsep.join(folders)) for name in names}


def _new_folder():
    folder = Path(tempfile.mkdtemp())
    if OWNER:
        shutil.chown(folder, **OWNER)
    return folder


class Redis:
    def __init__(self, *flags):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.flags = [str(flag).format(port=self.port) for flag in flags]
        self.start()

    def start(self):
        program = need(shutil.which("redis-server"), "Redis")
        flags = ["--bind", "127.0.0.1", "--port", str(self.port), "--save", "", *self.flags]
        self.process = subprocess.Popen([program, *flags], cwd="/", stdout=subprocess.DEVNULL)
        eventually(lambda: Server.listens(self.port))

    @contextmanager
    def read_only(self):
        """A replica whose primary is away."""
        with redis.Redis.from_url(self.url) as client:
            client.replicaof("127.0.0.1", free_port())
            yield
            client.replicaof("NO", "ONE")

    def close(self):
        self.process.kill()
        self.process.wait()


class PgBouncer:
    """In transaction mode, with a pool that is smaller than the number of our connections."""

    def __init__(self, url, *more_settings):
        program = need(_programs("pgbouncer")["pgbouncer"], "PgBouncer")
        self.folder, port, behind = _new_folder(), free_port(), urlsplit(url)
        self.url = moved_to(url, port)
        (self.folder / "users").write_text(f'"{behind.username}" "{behind.password or ""}"')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={behind.hostname} port={behind.port or 5432}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = trust\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 5\n"
            "max_client_conn = 200\nserver_round_robin = 1\nidle_transaction_timeout = 60\n"
            + "".join(f"{line}\n" for line in more_settings)
        )
        self.process = subprocess.Popen([program, "-q", "pgbouncer.ini"], cwd=self.folder, **OWNER)
        eventually(lambda: Server.listens(port))

    def close(self):
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.folder)


class Services:
    def __init__(self):
        self.programs = _programs("initdb", "pg_ctl", "pg_basebackup", "redis-server")
        if missing := [name for name, found in self.programs.items() if not found]:
            sys.exit(f"Install PostgreSQL and Redis first: {', '.join(missing)} not found.")
        self.folder, self.port, self.redis = _new_folder(), free_port(), Redis()
        self.urls = {
            "DATABASE_URL": f"postgresql://vae@127.0.0.1:{self.port}/postgres",
            "REDIS_URL": self.redis.url,
        }
        self._run("initdb", "-U", "vae", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
        self.start_postgres()

    def _run(self, program, *arguments, data="data"):
        command = [self.programs[program], "-D", data, *map(str, arguments)]
        subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, **OWNER)

    def _sql(self, statement):
        with psycopg.connect(self.urls["DATABASE_URL"], autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def _set(self, name, value):
        self._sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self._sql("SELECT pg_reload_conf()")
        eventually(lambda: self._sql(f"SHOW {name}") == [(value,)])

    def start_postgres(self, data="data", port=None):
        flags = f"-h 127.0.0.1 -p {port or self.port} -k {self.folder} -N 300"
        self._run("pg_ctl", "-l", "log", "-w", "-o", flags, "start", data=data)

    def crash_postgres(self, data="data"):
        """It recovers from its log at the next start."""
        self._run("pg_ctl", "-m", "immediate", "stop", data=data)

    def add_standby(self, synchronous):
        """One that is not synchronous gets nothing from now on."""
        source = ["-h", "127.0.0.1", "-p", self.port, "-U", "vae"]
        self._run("pg_basebackup", *source, "--checkpoint=fast", "--no-sync", "-R", data="standby")
        if synchronous:
            self.start_postgres("standby", free_port())
            self._set("synchronous_standby_names", "*")
            eventually(lambda: self._sql("SELECT sync_state FROM pg_stat_replication") == [("sync",)])

    def fail_over(self):
        """The standby takes the primary's address. It is read-only until `promote`."""
        self.crash_postgres()
        if (self.folder / "standby/postmaster.pid").exists():
            self._run("pg_ctl", "-m", "fast", "stop", data="standby")
        shutil.rmtree(self.folder / "data")
        (self.folder / "standby").rename(self.folder / "data")
        self.start_postgres()
        self._set("primary_conninfo", "")

    def promote(self):
        self._run("pg_ctl", "-w", "promote")

    def set_read_only(self, read_only):
        """As a managed database does when its disk is full."""
        self._set("default_transaction_read_only", "on" if read_only else "off")

    def close(self):
        self.redis.close()
        for running in self.folder.glob("*/postmaster.pid"):
            self.crash_postgres(running.parent.name)
        shutil.rmtree(self.folder)


if __name__ == "__main__":
    with closing(Services()) as services:
        sys.exit(subprocess.run(sys.argv[1:], env=os.environ | services.urls).returncode)
