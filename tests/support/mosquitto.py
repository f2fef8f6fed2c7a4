"""A real Mosquitto with the configuration that we ship."""

import contextlib
import getpass
import json
import os
import queue
import shutil
import signal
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
LOGINS = [f"car-{number}" for number in range(100)] + ["a/b", "+", "#"]
ADMIN = "admin"  # An operator's login, for every topic.
KEEP_ALIVE = 10  # Newer versions refuse an MQTT 3.1.1 client that asks for more than `max_keepalive`.


class Mosquitto:
    def __init__(self, folder, *lines):
        """`lines` of configuration take the place of the shipped ones with the same option."""
        self.program = need(shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin"), "Mosquitto")
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://vae-server:{PASSWORD}@127.0.0.1:{self.port}"
        self.unused = LOGINS[:-3]
        names = ["vae-server", ADMIN, *(quote(name, safe="") for name in LOGINS)]
        (folder / "mosquitto.passwords").write_text("".join(f"{name}:{PASSWORD}\n" for name in names))
        subprocess.run(["mosquitto_passwd", "-U", "mosquitto.passwords"], cwd=folder, check=True)
        self.configure(*lines)
        self.start()

    def configure(self, *lines, denied=()):
        """For the next `start` or `reload`. The server may not use the topics in `denied`."""
        options = {line.split()[0] for line in lines}
        shipped = (ROOT / "deploy/mosquitto.conf").read_text().replace("1883", str(self.port))
        kept = [line for line in shipped.splitlines() if line.partition(" ")[0] not in options]
        (self.folder / "mosquitto.conf").write_text(
            "\n".join([f"user {getpass.getuser()}", *kept, *lines, ""])
        )
        rules = [*(f"topic deny {topic}" for topic in denied), f"user {ADMIN}", "topic readwrite #", ""]
        acl = (ROOT / "deploy/mosquitto.acl").read_text()
        (self.folder / "mosquitto.acl").write_text(acl + "\n".join(rules))

    def start(self):
        command = [self.program, "-c", "mosquitto.conf"]
        with (self.folder / "mosquitto.log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stderr=log)
        eventually(lambda: Server.listens(self.port))

    def restart(self, *lines, **options):
        """With this configuration, and with no sessions."""
        self.close()
        (self.folder / "mosquitto.db").unlink(missing_ok=True)
        self.configure(*lines, **options)
        self.start()

    def reload(self, *lines, **options):
        """Connections stay open."""

        def reloads():
            return (self.folder / "mosquitto.log").read_text().count("Reloading config")

        before = reloads()
        self.configure(*lines, **options)
        self.process.send_signal(signal.SIGHUP)
        eventually(lambda: reloads() > before)

    @contextlib.contextmanager
    def silent(self):
        """Its connections stay open, and new ones are accepted."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def down(self):
        self.close()
        try:
            yield
        finally:
            self.start()

    def close(self):
        self.process.kill()
        self.process.wait()


class MqttDevice(Vehicle):
    answers_pings = False

    def __init__(self, broker, ue_id=None, prefix="vae", will=True, lasting=False, qos=1, spelling=None):
        """`lasting` is a persistent session. With a `spelling` for its topics, it logs in as the operator."""
        self.ue_id, self.qos = ue_id or broker.unused.pop(), qos
        self.ids, self.pushed, self.frames = count(1), [], queue.Queue()
        login = quote(self.ue_id, safe="")
        self.up, self.down = (f"{prefix}/v1/{spelling or login}/{way}" for way in ("up", "down"))
        self.subscribed, self.pinged = threading.Event(), threading.Event()
        self.client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, login if lasting else "", clean_session=not lasting
        )
        self.client.username_pw_set(ADMIN if spelling else login, PASSWORD)
        self.client.reconnect_delay_set(1, 1)
        if will:
            self.client.will_set(self.up, '{"type":"offline"}', qos)
        self.client.on_connect = lambda *_: self.client.subscribe(self.down, qos)
        self.client.on_subscribe = lambda *_: self.subscribed.set()
        self.client.on_message = lambda _, __, message: self.take(message)
        self.client.connect("127.0.0.1", broker.port, KEEP_ALIVE)
        self.client.loop_start()
        assert self.subscribed.wait(PATIENCE)

    def take(self, message):
        if (frame := json.loads(message.payload)).get("type") != "ping":
            self.frames.put(frame)
            return
        self.pinged.set()
        if self.answers_pings:
            self.client.publish(self.up, json.dumps(frame | {"type": "ack"}))

    def publish(self, content, topic=None):
        raw = content if isinstance(content, bytes | str) else json.dumps(content)
        self.client.publish(topic or self.up, raw, self.qos).wait_for_publish(PATIENCE)

    def send(self, kind, **fields):
        self.publish({"type": kind, **fields})

    def read(self, timeout=PATIENCE):
        try:
            return self.frames.get(timeout=timeout)
        except queue.Empty:
            raise TimeoutError from None

    def vanish(self):
        """Without a goodbye, so that the broker sends its will."""
        self.client.loop_stop()
        self.client.socket().close()

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Watcher:
    """An operator's `mosquitto_sub -t '#'`."""

    def __init__(self, broker, topic="#"):
        self.messages, subscribed = [], threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.username_pw_set(ADMIN, PASSWORD)
        self.client.on_connect = lambda *_: self.client.subscribe(topic)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        self.client.connect("127.0.0.1", broker.port, KEEP_ALIVE)
        self.client.loop_start()
        assert subscribed.wait(PATIENCE)

    def wait_for(self, text):
        eventually(lambda: any(text.encode() in message.payload for message in self.messages))

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
