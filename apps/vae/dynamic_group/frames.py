"""`join` and `leave` from a vehicle; `group` to it."""

from apps.access.batched import Batched
from apps.access.link.handlers import Frame, answer_with
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.v1ae.services import requests
from apps.core.devices.kinds import StateKind
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.vae.dynamic_group import services, v1ae
from apps.vae.dynamic_group.models import GroupAnnouncement

GROUP = StateKind(
    GroupAnnouncement, requests=requests(v1ae.announcement), needs_accepts=False, repeated=False
)
_JOINS = Batched(services.change_members_of_many)


class Membership(DataType):
    groupId = fields.Identifier(required=True)
    ueId = fields.Identifier()


def join(hub: Hub, session: Session, frame: Frame, joins: bool = True) -> None:
    data = Membership.read(frame)
    steps = [(data.get("ueId", session.ue_id), joins)]
    arguments = data["groupId"], steps, session.ue_id.__eq__
    if joins:
        _JOINS.answer(hub, session, frame, *arguments)
    else:  # Many in one transaction would lock their unanswered frames in another order than answers do.
        answer_with(hub, session, frame, services.change_members, *arguments)


def leave(hub: Hub, session: Session, frame: Frame) -> None:
    join(hub, session, frame, joins=False)
