import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.support.parties import unique
from tests.support.server import VAE, free_port
from tests.support.shared import ROOT
from tests.support.waiting import PATIENCE


class Terminal:
    def __init__(self, commands, screen, environment):
        self.screen = screen
        with screen.open("w") as output:
            self.shell = subprocess.Popen(
                ["bash", "-ec", f'vae() {{ {shlex.join(VAE)} "$@"; }}\n{commands}'],
                cwd=screen.parent,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                process_group=0,
            )

    def type(self, line):
        self.shell.stdin.write(f"{line}\n".encode())
        self.shell.stdin.flush()

    def shows(self, text):
        deadline = time.monotonic() + 2 * PATIENCE
        while True:
            ended = self.shell.poll() is not None
            if text in (shown := self.screen.read_text()):
                return
            assert not ended, shown
            assert time.monotonic() < deadline, shown
            time.sleep(0.03)

    def output(self):
        """All of it, once the commands have ended well."""
        assert self.shell.wait(2 * PATIENCE) == 0, self.screen.read_text()
        return self.screen.read_text()

    def close(self):
        if not self.shell.stdin.closed:
            with suppress(ProcessLookupError):
                os.killpg(self.shell.pid, signal.SIGKILL)
            self.shell.communicate()


class Reader:
    """Types a page's examples, with private ports and names in place of those in `own`."""

    def __init__(self, server, folder, closing):
        self.folder, self.closing, self.numbers = folder, closing, count()
        self.own = {"8000": str(server.port)}
        self.environment = server.environment | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT / "client"),
            "PYTHONUNBUFFERED": "1",
            "VAE_API_ROOT": server.api,
            "VAE_LINK_ROOT": server.link,
        }
        (folder / "vae-data").mkdir()

    def page(self, path):
        words = "|".join(map(re.escape, self.own))
        return re.sub(rf"\b({words})\b", lambda match: self.own[match[0]], (ROOT / path).read_text())

    def examples(self, path, language="sh", section=""):
        text = self.page(path)
        if section:
            text = text.split(f"\n## {section}\n")[1].partition("\n## ")[0]
        return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)

    def run(self, commands):
        return self.closing(
            Terminal(commands, self.folder / f"screen-{next(self.numbers)}", self.environment)
        )


@pytest.fixture
def reader(server, tmp_path, closing):
    return Reader(server, tmp_path, closing)


@pytest.fixture
def follow(reader, app, fleet, service, callback, subscription):
    """Runs the first example of a page or section."""
    reader.own |= {name: unique(name) for name in ("car-7", "car-8", "car-9", "platoon-1", "CO-2", "billing")}
    reader.own |= {"37": service, "vae vehicle": f"vae vehicle --services {service}"}
    reader.own |= {"9000": str(urlsplit(callback.uri).port), "9001": str(free_port())}
    reader.environment |= {"TOKEN": app.token, "SUBSCRIPTION": subscription}
    (reader.folder / "vae-data/fleet.json").write_text(json.dumps(fleet.credentials))
    post = re.search(r"^post\(\).*\n", reader.page("README.md"), re.MULTILINE)[0]
    before = post + reader.examples("docs/applications/apis.md")[0]
    return lambda page, section="": reader.run(before + reader.examples(page, section=section)[0])
