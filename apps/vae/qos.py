"""The QoS that five of the APIs take, and how V1-AE states it."""

from decimal import Decimal
from typing import Any

from apps.access.v1ae.documents import Part
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType

Qos = dict[str, Any]

# The delay budget in ms and the error rate of each PQI (TS 23.287 table 5.4.4-1).
PQIS = {
    21: (20, "1E-4"),
    22: (50, "1E-2"),
    23: (100, "1E-4"),
    55: (10, "1E-4"),
    56: (20, "1E-1"),
    57: (25, "1E-1"),
    58: (100, "1E-2"),
    59: (500, "1E-1"),
    90: (10, "1E-4"),
    91: (3, "1E-5"),
}


class AppplicationQosRequirement(DataType):  # So spelt in TS 29.486.
    """Any mix will do. An explicit value comes before that of the pqi."""

    pqi = fields.Integer(0, 255)
    resourceType = fields.Enumeration("NON_GBR", "NON_CRITICAL_GBR", "CRITICAL_GBR")
    priorityLevel = fields.Integer(0, fields.LARGEST)
    packetDelayBudget = fields.Integer(1, fields.LARGEST, help_text="In milliseconds.")
    packetErrorRate = fields.Pattern("[0-9]E-[0-9]", "must be written like 1E-4")
    averagingWindow = fields.Integer(1, 4095)
    maxDataBurstVol = fields.Integer(4096, 2_000_000)


def delay_budget(qos: Qos) -> int | None:
    return qos.get("packetDelayBudget", PQIS.get(qos.get("pqi", 0), (None, None))[0])


def _error_rate(qos: Qos) -> Decimal | None:
    text = qos.get("packetErrorRate", PQIS.get(qos.get("pqi", 0), (None, None))[1])
    return None if text is None else min(Decimal(text), Decimal(1))


def figures(*wishes: Qos) -> list[Part]:
    """Gives the strictest reliability and delay, in percent and microseconds (TS 24.486 clause 8.5)."""
    rates = [rate for each in wishes if (rate := _error_rate(each)) is not None]
    budgets = [budget for each in wishes if (budget := delay_budget(each))]
    children: list[Part] = []
    if rates:
        children.append(("reliability", f"{(100 * (1 - min(rates))).normalize():f}"))
    if budgets:
        children.append(("delay", str(min(budgets) * 1000)))
    return children


def as_element(*wishes: Qos, name: str = "V2X-application-QoS-requirements") -> list[Part]:
    """Gives the element that holds the figures, or none if there are no figures."""
    children = figures(*wishes)
    return [(name, children)] if children else []
