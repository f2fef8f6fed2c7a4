"""Starts Python programs as forks of a process that has loaded our libraries, and none of our code.

That saves each most of its start-up. It is for the many servers that start from a template. The others, and
every command that a test runs, start as they do for an operator.
"""

import contextlib
import gc
import importlib
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

from tests.support.shared import ROOT

# Only those that can be imported without Django's settings.
LIBRARIES = """
    aiohttp.web celery.app.base celery.beat celery.worker cryptography.x509 environ django.contrib.admin
    django.db.backends.postgresql.base django.db.backends.sqlite3.base django.db.migrations.executor
    django.test granian h2.connection jsonschema jwcrypto.jwt jwt oauthlib.oauth2 paho.mqtt.client
    phonenumbers prometheus_client pyproj redis.asyncio requests shapely uvloop yaml
"""


@cache
def _launcher():
    """It ends with this process."""
    ours, theirs = socket.socketpair()
    dropped = ("DJANGO_SETTINGS_MODULE", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in dropped}
    with theirs:
        command = [sys.executable, "-c", f"import {__name__}; {__name__}.launch()"]
        return ours, subprocess.Popen(command, cwd=ROOT, env=environment, stdin=theirs)


class Fork:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, command, env, cwd, stdin=subprocess.DEVNULL, stdout=1, stderr=2):
        self.command, self.returncode = command, None
        self.line, theirs = socket.socketpair()
        with theirs, Path(os.devnull).open() as nothing:
            streams = (theirs, nothing if stdin == subprocess.DEVNULL else stdin, stdout, stderr)
            numbers = [each if isinstance(each, int) else each.fileno() for each in streams]
            socket.send_fds(_launcher()[0], [b"."], numbers)
        self.line.sendall(json.dumps([command, env, str(cwd)]).encode())
        self.line.shutdown(socket.SHUT_WR)
        self.pid = self._number()

    def _number(self):
        return int(self.line.recv(12, socket.MSG_WAITALL))

    def poll(self, timeout=0):
        if self.returncode is None:
            self.line.settimeout(timeout)
            with contextlib.suppress(BlockingIOError, TimeoutError):
                self.returncode = self._number()
                self.line.close()
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.command, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def launch():
    gc.set_threshold(20_000, 20, 20)  # As `vae` does.
    for name in LIBRARIES.split():
        importlib.import_module(name)
    # A password would take half a second, at each first start and each login.
    importlib.import_module("django.contrib.auth.hashers").PBKDF2PasswordHasher.iterations = 1000
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=os.dup(0)) as orders:
        while (numbers := socket.recv_fds(orders, 1, 4)[1]) and os.fork():
            for number in numbers:
                os.close(number)
    if numbers:
        _run(*numbers)


def _run(line_number, *streams):
    """The program gets a parent of its own, which tells its id and how it ended."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for standard, number in enumerate(streams):
        os.dup2(number, standard)
        os.close(number)
    with socket.socket(fileno=line_number) as line, line.makefile() as order:
        command, environment, cwd = json.load(order)
        if pid := os.fork():
            os.closerange(0, 3)
            with contextlib.suppress(ConnectionError):
                line.sendall(b"%12d" % pid)
                line.sendall(b"%12d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    sys.orig_argv, sys.argv, sys.path[0] = command, command[1:], str(ROOT)
    runpy.run_path(command[1], run_name="__main__")
