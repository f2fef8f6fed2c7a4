"""Stands in for its-client: its recorded messages, its topics and its filters."""

import json
import math
import threading
import time
from functools import cache

from paho.mqtt import client as paho

from apps.core.payloads import units
from tests.support.mosquitto import ADMIN, KEEP_ALIVE, PASSWORD, Mosquitto
from tests.support.shared import ROOT, shared_file
from tests.support.waiting import PATIENCE, eventually

OUT = "default/outQueue/v2x"


@cache
def recorded():
    return [json.loads(line) for line in shared_file("data/its-client-wire.jsonl").read_text().splitlines()]


def sample(kind):
    return json.loads(next(each["body"] for each in recorded() if f"/{kind}/" in each["topic"]))


def cam(lat, lon):
    body = sample("cam")
    body["message"]["basic_container"]["reference_position"] |= _place(lat, lon)
    return json.dumps(body).encode()


def denm(number=0, lat=0, lon=0, **management):
    body, now = sample("denm"), units.timestamp(time.time())
    own = body["message"]["management_container"]
    own |= {"detection_time": now, "reference_time": now} | management
    own["action_id"]["sequence_number"] = number
    own["event_position"] |= _place(lat, lon)
    return json.dumps(body).encode()


def _place(lat, lon):
    return {"latitude": round(lat * 1e7), "longitude": round(lon * 1e7)}


def tile(lat, lon, depth, east=0, south=0):
    size = 2**depth
    x = (int((lon + 180) / 360 * size) + east) % size
    y = int((1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2 * size) + south
    return "".join(str((x >> bit & 1) + 2 * (y >> bit & 1)) for bit in reversed(range(depth)))


def listened_to(lat, lon, depth=15):
    return {tile(lat, lon, depth, east, south) for east in (-1, 0, 1) for south in (-1, 0, 1)}


class FleetBroker(Mosquitto):
    def configure(self, *lines, denied=()):
        super().configure(*lines)
        rules = (ROOT / "deploy/its-client.acl").read_text() + "".join(
            f"topic deny {each}\n" for each in denied
        )
        (self.folder / "mosquitto.acl").write_text(f"{rules}user {ADMIN}\ntopic readwrite #\n")


class Car:
    def __init__(self, broker, uuid=None):
        self.uuid, self.place = uuid or broker.unused.pop(), (0, 0)
        self.messages, self.answered = [], threading.Semaphore(0)
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        self.client.reconnect_on_failure = False
        self.client.username_pw_set(self.uuid, PASSWORD)
        self.client.on_subscribe = lambda *_: self.answered.release()
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        self.client.connect("127.0.0.1", broker.port, KEEP_ALIVE)
        self.client.loop_start()

    def subscribe(self, *filters):
        options = paho.SubscribeOptions(qos=2, retainAsPublished=True)
        self.client.subscribe([(each, options) for each in filters])
        assert self.answered.acquire(timeout=PATIENCE)
        return self

    def listen(self, lat, lon, kind="denm"):
        return self.subscribe(*(f"{OUT}/{kind}/+/{'/'.join(each)}/#" for each in listened_to(lat, lon)))

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload, 1, retain).wait_for_publish(PATIENCE)

    def send(self, kind, payload):
        self.publish(f"default/inQueue/v2x/{kind}/{self.uuid}/{'/'.join(tile(*self.place, 22))}", payload)

    def report(self, *place):
        self.place = place or self.place
        self.send("cam", cam(*self.place))
        return self

    def until(self, probe):
        """It goes on sending CAMs meanwhile."""
        return eventually(lambda: self.report() and probe())

    def heard(self, number):
        eventually(lambda: len(self.messages) >= number)
        return [message.payload for message in self.messages]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


def retained(broker):
    """By topic, what a new subscriber gets before a marker."""
    reader = Car(broker, ADMIN).subscribe(f"{OUT}/#", "marker")
    reader.publish("marker", b"end")
    eventually(lambda: any(message.topic == "marker" for message in reader.messages))
    reader.close()
    return {
        message.topic: message.payload for message in reader.messages if message.retain and message.payload
    }
