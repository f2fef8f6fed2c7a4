"""The data types of TS 29.222 clause 9.1.4."""

from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType


class CheckAuthenticationRsp(DataType):
    supportedFeatures = fields.SupportedFeatures(required=True)


class CheckAuthenticationReq(CheckAuthenticationRsp):
    apiInvokerId = fields.Identifier(required=True, limit=255)


class SecurityNotification(DataType):
    apiInvokerId = fields.Identifier(required=True, limit=255)
    aefId = fields.Identifier()
    apiIds = fields.Array(fields.Identifier(), 256, least=1, required=True)
    cause = fields.String(required=True, limit=256)


class RevokeAuthorizationRsp(CheckAuthenticationRsp):
    pass


class RevokeAuthorizationReq(RevokeAuthorizationRsp):
    revokeInfo = SecurityNotification()
