"""The data types of TS 29.486 clause 6.5.6."""

from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType


class V2xServiceInfo(DataType):
    serviceIds = fields.Array(fields.Identifier(), 1, required=True)
    suppFeat = fields.SupportedFeatures(help_text="Only if the query has supp-feat.")
