"""An SMS centre that we did not write."""

import json
import shutil
import subprocess
import threading

from tests.support.server import free_port
from tests.support.shared import ROOT, need
from tests.support.waiting import eventually

PASSWORD = "sesame"


class Smsc:
    def __init__(self):
        folder = ROOT / "tests/support/smsc"
        need(shutil.which("node") and (folder / "node_modules").exists(), f"{folder}/package.json")
        port = free_port()
        self.url = f"smpp://vae:{PASSWORD}@127.0.0.1:{port}"
        self.pdus = []
        self.process = subprocess.Popen(
            ["node", folder / "smsc.js", str(port), PASSWORD], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        threading.Thread(
            target=self.pdus.extend, args=[map(json.loads, self.process.stdout)], daemon=True
        ).start()
        self.wait_for("ready")

    def got(self, command, **fields):
        return [pdu for pdu in list(self.pdus) if pdu["command"] == command and fields.items() <= pdu.items()]

    def wait_for(self, command, number=1, **fields):
        eventually(lambda: len(self.got(command, **fields)) >= number)
        return self.got(command, **fields)

    def order(self, **order):
        before = len(self.got("done"))
        self.process.stdin.write(json.dumps(order).encode() + b"\n")
        self.process.stdin.flush()
        self.wait_for("done", before + 1)

    def deliver(self, **fields):
        """Returns the status that the gateway answers with."""
        before = len(self.got("deliver_sm_resp"))
        self.order(deliver=fields)
        return self.wait_for("deliver_sm_resp", before + 1)[-1]["command_status"]

    def close(self):
        self.process.stdin.close()
        self.process.wait()
