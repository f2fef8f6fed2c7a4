"""What we use of the NEF's notifications (TS 29.122 clauses 5.3.2.2 and 5.7.2.1)."""

from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType


class MonitoringEventReport(DataType):
    monitoringType = fields.String(required=True)


class MonitoringNotification(DataType):
    subscription = fields.String(required=True)
    monitoringEventReports = fields.Array(MonitoringEventReport(), 1000)


class DeviceTriggeringDeliveryReportNotification(DataType):
    transaction = fields.String(required=True)
    result = fields.Identifier(required=True)
