"""The SMS gateway's bearer in a thread of this process, so that each test can have its own settings."""

import asyncio
import io
import threading

import pytest
from django.core.management import call_command
from django.db import transaction

from apps.core.devices.models import Device
from apps.core.runtime.models import Heartbeat
from apps.core.runtime.processes import heartbeats
from apps.msgin5g.gateways import bearers, parcels
from apps.msgin5g.gateways.models import L3G, Parcel
from apps.msgin5g.gateways.sms.bearer import SmsBearer
from tests.support.messaging import message, to, ue
from tests.support.waiting import eventually

ANNA, BORIS = "447700900101", "447700900102"


def add_devices(**numbers):
    Device.objects.bulk_create(Device(ue_id=name, msisdn=number) for name, number in numbers.items())


@transaction.atomic
def keep(device, text="hello", report=True):
    return parcels.keep(L3G, message(ue(device), text, oriAddr=to("AS", "billing"), delivStReqInd=report))


def stages(*kept):
    return [Parcel.objects.get(pk=parcel.pk).stage for parcel in kept]


def reaches(parcel, stage):
    return eventually(lambda: Parcel.objects.filter(pk=parcel.pk, stage=stage).first())


class Gateway:
    def __init__(self, smsc, settings):
        self.smsc, self.settings, self.thread = smsc, settings, None

    def start(self, bound=True, **settings):
        for name, value in ({"VAE_SMPP_URL": self.smsc.url} | settings).items():
            setattr(self.settings, name, value)
        self.loop, self.stop = asyncio.new_event_loop(), asyncio.Event()
        self.thread = threading.Thread(
            target=lambda: self.loop.run_until_complete(SmsBearer().run(self.stop))
        )
        self.thread.start()
        if bound:
            eventually(lambda: self.problem() == "")

    def problem(self):
        """What the dashboard shows."""
        return Heartbeat.objects.filter(role=SmsBearer.name).values_list("problem", flat=True).first()

    def send(self, device, smsc_id=None, text="hello"):
        if smsc_id is not None:
            self.smsc.order(ids=[smsc_id])
        return reaches(keep(device, text), "sent")

    def receipt(self, text="", source=ANNA, **fields):
        assert (
            self.smsc.deliver(**{"esm_class": 4, "source_addr": source, "text": text.encode()} | fields) == 0
        )

    def receive(self, text, source=ANNA, **fields):
        fields = {"source_addr": source, "destination_addr": "12345", "data_coding": 0} | fields
        return self.smsc.deliver(text=text, **fields)

    @staticmethod
    def received(field="document__payload"):
        return list(Parcel.objects.filter(upward=True).order_by("pk").values_list(field, flat=True))

    def close(self):
        if self.thread:
            self.loop.call_soon_threadsafe(self.stop.set)
            self.thread.join()
            self.loop.close()
            self.thread = None


@pytest.fixture
def gateway(smsc, settings, transactional_db, monkeypatch):
    """Not started yet. It has the devices anna and boris."""
    monkeypatch.setattr(bearers, "RECONNECT", 0.05)
    monkeypatch.setattr(bearers, "POLL", 0.05)
    monkeypatch.setattr(bearers, "_advised", {})
    monkeypatch.setattr(heartbeats, "is_first", lambda role: True)
    settings.VAE_SMS_ROUTES = {"12345": "billing"}
    call_command("addgateway", "l3g", stdout=io.StringIO())
    add_devices(anna=ANNA, boris=BORIS)
    smsc.reset()
    gateway = Gateway(smsc, settings)
    yield gateway
    gateway.close()
