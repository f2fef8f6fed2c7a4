import os
import re
import signal
import subprocess
import sys

import pytest

from tests.support.server import clean_environment, free_port
from tests.support.shared import ROOT
from tests.support.waiting import FIRST_START, eventually


@pytest.mark.embedded
def test_first_screen_delivers_a_message(tmp_path, request):
    """The README's commands, on private ports, in a folder where the installation is already done."""
    ports = {default: str(free_port()) for default in ("8000", "8001", "9000")}
    readme = re.sub("|".join(ports), lambda match: ports[match[0]], (ROOT / "README.md").read_text())
    first, second = re.findall(r"```sh\n(.*?)```", readme, re.DOTALL)[:2]
    for name in ("Makefile", "requirements.txt", "pyproject.toml"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/bin").symlink_to(f"{sys.prefix}/bin")
    (tmp_path / ".venv/.installed").touch()
    environment = clean_environment(VAE_PORT=ports["8000"], VAE_LINK_PORT=ports["8001"], no_proxy="*")

    def terminal(name, commands):
        with (tmp_path / name).open("w") as screen:
            shell = subprocess.Popen(
                ["bash", "-ec", commands],
                cwd=tmp_path,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=screen,
                stderr=screen,
                process_group=0,
            )
        request.addfinalizer(lambda: (os.killpg(shell.pid, signal.SIGTERM), shell.communicate()))
        return shell

    def shows(name, text):
        eventually(lambda: text in (tmp_path / name).read_text(), FIRST_START)

    terminal("first", first)
    shows("first", "Ready")
    keyboard = terminal("second", second).stdin
    shows("second", "# Ice ahead")
    shows("second", 'notification: "SUCCESS"')

    keyboard.write(b"Pothole here\n")
    keyboard.flush()

    shows("second", "# Pothole here")


@pytest.mark.any_mode
def test_every_setting_is_documented():
    source = "".join((ROOT / f"vaeproject/{name}.py").read_text() for name in ("options", "settings"))
    read = set(re.findall(r'"(VAE_\w+)"', source))
    documented = set(re.findall(r"`(VAE_\w+)`", (ROOT / "docs/operators/configuration.md").read_text()))

    assert read - documented == {"VAE_NO_STORAGE", "VAE_SUPERVISOR_ID", "VAE_SUPERVISED_ROLES"}  # Internal.
