"""A real Mosquitto with the configuration that we ship."""

import getpass
import json
import os
import queue
import shutil
import subprocess
import threading
from itertools import count
from urllib.parse import quote

from paho.mqtt import client as paho

from tests.support.parties import Vehicle
from tests.support.server import Server, free_port
from tests.support.shared import ROOT, need
from tests.support.waiting import PATIENCE, eventually

PASSWORD = "sesame"
LOGINS = [f"car-{number}" for number in range(60)] + ["a/b", "+", "#"]


class Mosquitto:
    def __init__(self, folder):
        self.program = need(shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin"), "Mosquitto")
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://vae-server:{PASSWORD}@127.0.0.1:{self.port}"
        self.unused = LOGINS[:-3]
        shipped = (ROOT / "deploy/mosquitto.conf").read_text().replace("1883", str(self.port))
        (folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\n{shipped}")
        shutil.copy(ROOT / "deploy/mosquitto.acl", folder)
        names = ["vae-server", *(quote(name, safe="") for name in LOGINS)]
        (folder / "mosquitto.passwords").write_text("".join(f"{name}:{PASSWORD}\n" for name in names))
        subprocess.run(["mosquitto_passwd", "-U", "mosquitto.passwords"], cwd=folder, check=True)
        self.start()

    def start(self):
        command = [self.program, "-c", "mosquitto.conf"]
        self.process = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        eventually(lambda: Server.listens(self.port))

    def close(self):
        self.process.kill()
        self.process.wait()


class MqttDevice(Vehicle):
    def __init__(self, broker, ue_id=None, prefix="vae", will=True):
        self.ue_id = ue_id or broker.unused.pop()
        self.ids, self.pushed, self.frames = count(1), [], queue.Queue()
        login = quote(self.ue_id, safe="")
        self.up, self.down = (f"{prefix}/v1/{login}/{way}" for way in ("up", "down"))
        self.subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.username_pw_set(login, PASSWORD)
        self.client.reconnect_delay_set(1, 1)
        if will:
            self.client.will_set(self.up, '{"type":"offline"}', 1)
        self.client.on_connect = lambda *_: self.client.subscribe(self.down, 1)
        self.client.on_subscribe = lambda *_: self.subscribed.set()
        self.client.on_message = lambda _, __, message: self.frames.put(json.loads(message.payload))
        self.client.connect("127.0.0.1", broker.port)
        self.client.loop_start()
        assert self.subscribed.wait(PATIENCE)

    def publish(self, content, topic=None):
        raw = content if isinstance(content, bytes | str) else json.dumps(content)
        self.client.publish(topic or self.up, raw, 1).wait_for_publish(PATIENCE)

    def send(self, kind, **fields):
        self.publish({"type": kind, **fields})

    def read(self, timeout=PATIENCE):
        try:
            while (frame := self.frames.get(timeout=timeout)).get("type") == "ping":
                pass
        except queue.Empty:
            raise TimeoutError from None
        return frame

    def vanish(self):
        """Without a goodbye, so that the broker sends its will."""
        self.client.loop_stop()
        self.client.socket().close()

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
