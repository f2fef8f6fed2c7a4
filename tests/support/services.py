"""A PostgreSQL and a Redis of our own, on private ports.

`python -m tests.support.services COMMAND` runs a command with DATABASE_URL and REDIS_URL set to them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from tests.support.server import Server, free_port
from tests.support.waiting import eventually


class Services:
    def __init__(self):
        path = os.pathsep.join([*map(str, Path("/usr/lib/postgresql").glob("*/bin")), os.environ["PATH"]])
        self.programs = {name: shutil.which(name, path=path) for name in ("initdb", "pg_ctl", "redis-server")}
        if missing := [name for name, found in self.programs.items() if not found]:
            sys.exit(f"Install PostgreSQL and Redis first: {', '.join(missing)} not found.")
        self.folder, self.port, self.redis_port = Path(tempfile.mkdtemp()), free_port(), free_port()
        self.owner = (
            {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}
        )  # It refuses root.
        if self.owner:
            shutil.chown(self.folder, **self.owner)
        self.urls = {
            "DATABASE_URL": f"postgresql://vae@127.0.0.1:{self.port}/postgres",
            "REDIS_URL": f"redis://127.0.0.1:{self.redis_port}/0",
        }
        self._run("initdb", "-U", "vae", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
        self.start_postgres()
        self.start_redis()

    def _run(self, program, *arguments):
        command = [self.programs[program], "-D", "data", *arguments]
        subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, **self.owner)

    def start_postgres(self):
        self._run(
            "pg_ctl", "-l", "log", "-w", "-o", f"-h 127.0.0.1 -p {self.port} -k {self.folder} -N 300", "start"
        )

    def crash_postgres(self):
        """It recovers from its log at the next start."""
        self._run("pg_ctl", "-m", "immediate", "stop")

    def start_redis(self):
        flags = ["--bind", "127.0.0.1", "--port", str(self.redis_port), "--save", ""]
        self.redis = subprocess.Popen(
            [self.programs["redis-server"], *flags], cwd=self.folder, stdout=subprocess.DEVNULL
        )
        eventually(lambda: Server.listens(self.redis_port))

    def crash_redis(self):
        self.redis.kill()
        self.redis.wait()

    def close(self):
        self.crash_redis()
        self.crash_postgres()
        shutil.rmtree(self.folder)


if __name__ == "__main__":
    with closing(Services()) as services:
        sys.exit(subprocess.run(sys.argv[1:], env=os.environ | services.urls).returncode)
