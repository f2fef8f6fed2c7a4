"""An SMS centre that we did not write."""

import json
import shutil
import struct
import subprocess
import threading

from tests.support.server import free_port
from tests.support.shared import ROOT, need
from tests.support.waiting import eventually

PASSWORD = "sesame"


class Smsc:
    def __init__(self, pem=""):
        """With a key and its certificate in `pem`, it speaks TLS."""
        folder = ROOT / "tests/support/smsc"
        need(shutil.which("node") and (folder / "node_modules").exists(), f"{folder}/package.json")
        port = free_port()
        self.url = f"{'smpps' if pem else 'smpp'}://vae:{PASSWORD}@127.0.0.1:{port}"
        self.pdus = []
        self.process = subprocess.Popen(
            ["node", folder / "smsc.js", str(port), PASSWORD, pem],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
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
        self.process.stdin.write(
            json.dumps(order, default=lambda octets: {"hex": octets.hex()}).encode() + b"\n"
        )
        self.process.stdin.flush()
        self.wait_for("done", before + 1)

    def deliver(self, command="deliver_sm", **fields):
        """Returns the status that the gateway answers with. Text given as bytes goes out as it stands."""
        return self._status_of(f"{command}_resp", deliver={"command": command, **fields})

    def write(self, command_id, body, answer="deliver_sm_resp"):
        """A PDU that the package would not write."""
        return self._status_of(
            answer, raw=(struct.pack(">LLLL", 16 + len(body), command_id, 0, 7) + body).hex()
        )

    def _status_of(self, answer, **order):
        before = len(self.got(answer))
        self.order(**order)
        return self.wait_for(answer, before + 1)[-1]["command_status"]

    def reset(self):
        self.order(reset=True)
        self.pdus.clear()

    def close(self):
        self.process.stdin.close()
        self.process.wait()
