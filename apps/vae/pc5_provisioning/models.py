from apps.core.devices.models import Delivery
from apps.core.devices.services.targets import Target
from apps.core.sbi.models import Resource

SUBSCRIPTIONS = "/vae-pc5-prov-req/v1/subscriptions"


class Pc5Provisioning(Resource):
    """An Individual PC5 Provisioning Requirement Subscription."""

    class Meta:
        verbose_name = "PC5 provisioning"

    def __str__(self) -> str:
        return f"{self.target}, service {self.data['serviceId']}"

    @property
    def target(self) -> Target:
        return Target([self.data["ueId"]]) if "ueId" in self.data else Target(group_id=self.data["groupId"])

    @property
    def path(self) -> str:
        return f"{SUBSCRIPTIONS}/{self.pk}"


class Pc5Frame(Delivery):
    """A `pc5` frame for one device."""

    class Meta:
        proxy = True
