"""Vehicles and application servers for a VAE server (3GPP TS 29.486) and MSGin5G server (TS 29.538)."""

from vaeclient.application import Application
from vaeclient.areas import circle
from vaeclient.client import Answer, Client
from vaeclient.credentials import Credentials
from vaeclient.errors import (
    BadSignature,
    Closed,
    CredentialsError,
    DownloadFailed,
    NotDelivered,
    OutcomeUnknown,
    Problem,
    Replaced,
    Unreachable,
    VaeError,
)
from vaeclient.incoming import (
    Address,
    Downlink,
    File,
    Group,
    Incoming,
    Message,
    MessageReport,
    ReceptionReport,
    Undelivered,
    Uplink,
    Withdrawal,
)
from vaeclient.resources import Progress, Resource, Subscription
from vaeclient.vehicle import Vehicle
from vaeclient.webhook import Webhook, verify

__all__ = [
    "Address",
    "Answer",
    "Application",
    "BadSignature",
    "Client",
    "Closed",
    "Credentials",
    "CredentialsError",
    "Downlink",
    "DownloadFailed",
    "File",
    "Group",
    "Incoming",
    "Message",
    "MessageReport",
    "NotDelivered",
    "OutcomeUnknown",
    "Problem",
    "Progress",
    "ReceptionReport",
    "Replaced",
    "Resource",
    "Subscription",
    "Undelivered",
    "Unreachable",
    "Uplink",
    "VaeError",
    "Vehicle",
    "Webhook",
    "Withdrawal",
    "circle",
    "verify",
]
