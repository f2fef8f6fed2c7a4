"""The data types of TS 29.486 clause 6.2.6."""

from ipaddress import IPv4Address, IPv6Address, IPv6Interface
from typing import Any

from django.conf import settings

from apps.core.outbox.fields import OutboundUri
from apps.core.sbi import fields
from apps.core.sbi.areas import GeographicArea
from apps.core.sbi.serializers import DataType, HyphenatedType

MAX_FILES = 100
INT32 = 2**31 - 1


class FileList(DataType):
    fileUri = OutboundUri(required=True)
    fileDisplayUri = fields.String(required=True, limit=2048, help_text="The name that vehicles know it by.")
    fileEarFetchTime = fields.DateTime(required=True)
    fileLatFetchTime = fields.Expiry(required=True)
    fileSize = fields.Integer(0, 2**63 - 1)
    fileStatus = fields.String(required=True, help_text="The server's. What a request says is ignored.")
    completionTime = fields.DateTime(required=True)
    keepUpdateInterval = fields.Integer(
        0, INT32, required=True, help_text="Seconds between checks. 0: never."
    )
    uniAvailability = fields.Boolean()
    fileRepetition = fields.Integer(0, INT32)
    fileProblem = fields.String(help_text="Extension, in responses only: why the last fetch failed.")

    def validate(self, entry: dict[str, Any]) -> dict[str, Any]:
        if entry["fileLatFetchTime"] < entry["fileEarFetchTime"]:
            fields.incorrect("lies before fileEarFetchTime", "fileLatFetchTime")
        if entry.get("fileSize", 0) > settings.VAE_MAX_FILE:
            fields.incorrect(f"is over the limit of {settings.VAE_MAX_FILE} bytes", "fileSize")
        entry.pop("fileProblem", None)
        return entry


class LocalMbmsInfo(DataType):
    mbmsEnbIpv4MulAddr = fields.Address(IPv4Address)
    mbmsEnbIpv6MulAddr = fields.Address(IPv6Interface)
    mbmsGwIpv4SsmAddr = fields.Address(IPv4Address)
    mbmsGwIpv6SsmAddr = fields.Address(IPv6Address)
    cteid = fields.String(limit=256)
    bmscIpv4Addr = fields.Address(IPv4Address)
    bmscIpv6Addr = fields.Address(IPv6Address)
    bmscPort = fields.Integer(0, 65535)


class FileDistributionData(DataType):
    groupId = fields.Identifier(help_text="Only its members in the area get the files.")
    fileLists = fields.Array(FileList(), MAX_FILES, least=1, required=True)
    serviceClass = fields.String(limit=2048)
    geoArea = GeographicArea()
    maxBitrate = fields.BitRate(required=True, help_text="For each vehicle, such as '2 Mbps'.")
    maxDelay = fields.Integer(0, 2**63 - 1, required=True, help_text="Milliseconds. Used in broadcast only.")
    duration = fields.Expiry(help_text="When it ends, and its files are removed.")
    localMbmsInfo = LocalMbmsInfo(required=False)
    localMbmsActInd = fields.Boolean()
    qoeMetrics = fields.Array(fields.Identifier(), 64, least=1)
    suppFeat = fields.SupportedFeatures()


class XmbInformation(HyphenatedType):
    source = fields.String()  # type: ignore[assignment]  # DRF takes declared fields off the class.
    file_url = fields.String()
    http_error_code = fields.String(limit=20)


class XmbNotification(HyphenatedType):
    """What we use of TS 29.116 clause 5.2.4."""

    message_class = fields.String()
    message_name = fields.Identifier(required=True)
    message_information = XmbInformation(required=False)
