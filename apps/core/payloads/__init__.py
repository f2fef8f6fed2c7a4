"""Reads the key fields of V2X messages, and writes simple ones. It needs no Django and no ASN.1 library."""

from apps.core.payloads.descriptions import describe
from apps.core.payloads.reader import read
from apps.core.payloads.readings import ActionId, Area, Awareness, Denm, Named, Reading
from apps.core.payloads.writers import cam, denm

__all__ = ["ActionId", "Area", "Awareness", "Denm", "Named", "Reading", "cam", "denm", "describe", "read"]
