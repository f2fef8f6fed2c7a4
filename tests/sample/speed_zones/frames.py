from apps.access.link.handlers import stored
from apps.core.devices.kinds import StateKind
from tests.sample.speed_zones import services
from tests.sample.speed_zones.models import SpeedLimit
from tests.sample.speed_zones.serializers import Objection

objection = stored(Objection, services.pass_on_objection)
SPEED_LIMIT = StateKind(SpeedLimit)
