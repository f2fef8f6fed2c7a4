"""A hub in the test's own thread, whose rounds come only when the test asks for one."""

import orjson
import pytest

from apps.access.link import protocol, store
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.mqtt.bridge import rights_of
from apps.core.devices.services import inbox


class Car:
    """A connection, and the ids of the deliveries that it has been sent."""

    def __init__(self, link, ue_id, services):
        self.link, self.got = link, []
        self.session = Session(self, proven_id=ue_id)
        self.session.vouched = link.rights
        self.send("register", serviceIds=list(services))

    def write(self, frame):
        frame = orjson.loads(frame)
        assert frame["type"] != "error", frame
        if pk := inbox.read_frame_id(frame.get("id", ""))[0]:
            self.got.append(pk)

    def close(self, code, reason):
        pass

    def send(self, kind, **fields):
        protocol.handlers()[kind](self.link.hub, self.session, {"type": kind, **fields})

    def move(self, lat, lon):
        self.send("position", lat=lat, lon=lon)

    def answer(self):
        for pk in list(self.session.outgoing.flights):
            self.send("ack", id=f"d-{pk}")


class SteppedLink:
    """It is its own database thread. `during_read` runs between a read and the hub's use of it."""

    def __init__(self):
        self.during_read, self.rights = lambda: None, rights_of("fleet")
        self.hub = Hub(self, store.Reader())

    async def run(self, work, *arguments):
        result = work(*arguments)
        if isinstance(result, store.News):
            self.during_read()
        return result

    def round(self):
        self.hub.answers.store()
        self.hub._read_at = 0.0
        with pytest.raises(StopIteration):  # Nothing in it waits.
            self.hub._round().send(None)

    def settle(self, *cars):
        """Runs rounds, with the cars answering, until nothing is left to do."""
        for _ in range(1000):
            self.round()
            if not (self.hub.backlogs.behind or any(car.session.outgoing.flights for car in cars)):
                return
            for car in cars:
                while car.session.outgoing.flights:
                    car.answer()
        pytest.fail("The link does not come to rest.")

    def connect(self, ue_id="car", services=("37",)):
        car = Car(self, ue_id, services)
        self.round()
        return car
