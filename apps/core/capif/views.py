from django.http import HttpRequest, HttpResponse

from apps.core.capif import services
from apps.core.capif.serializers import (
    CheckAuthenticationReq,
    CheckAuthenticationRsp,
    RevokeAuthorizationReq,
    RevokeAuthorizationRsp,
)
from apps.core.clients.models import Role
from apps.core.sbi import responses
from apps.core.sbi.openapi import Api
from apps.core.sbi.views import ApiView

api = Api("AEF_Security_API")
NO_FEATURES = {"supportedFeatures": "0"}
REVOCATION = {"apiInvokerId": "INV07", "apiIds": ["a1"], "cause": "OVERLIMIT_USAGE"}


class SecurityView(ApiView):
    roles = (Role.APP, Role.PEER, Role.GATEWAY)
    scoped = False  # It is not a published API.


class CheckView(SecurityView):
    @api.operation(
        "CheckAuthReq",
        "Ask whether an invoker can be authenticated, as that invoker or the CAPIF core",
        request=CheckAuthenticationReq,
        response=CheckAuthenticationRsp,
        examples={"An invoker": {"apiInvokerId": "INV07"} | NO_FEATURES},
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        services.check_authentication(self.principal, self.body(CheckAuthenticationReq)["apiInvokerId"])
        return responses.json_response(NO_FEATURES)


class RevokeView(SecurityView):
    @api.operation(
        "RevokeAuthServAPIs",
        "Revoke an invoker's tokens, as the CAPIF core",
        request=RevokeAuthorizationReq,
        response=RevokeAuthorizationRsp,
        examples={"One API": {"revokeInfo": REVOCATION} | NO_FEATURES},
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        services.revoke_authorization(self.principal, self.body(RevokeAuthorizationReq)["revokeInfo"])
        return responses.json_response(NO_FEATURES)
