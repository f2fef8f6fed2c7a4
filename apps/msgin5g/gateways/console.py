"""Its stories in the trace."""

from collections.abc import Iterator

from django.db.models import Q

from apps.console.trace.search import newest
from apps.console.trace.stories import Event, Story, payload_of
from apps.core.runtime.adminkit import page_url
from apps.msgin5g.delivery.serializers import FAILURE
from apps.msgin5g.gateways.models import Parcel, Stage


def search(term: str) -> Iterator[Story]:
    return map(of_parcel, newest(Parcel.objects.filter(Q(msg_id=term) | Q(ue_id=term))))


def of_parcel(parcel: Parcel) -> Story:
    tone = {Stage.DONE.value: "good", Stage.FAILED.value: "bad"}.get(
        parcel.outcome, "" if parcel.stage == Stage.DONE else "warning"
    )
    events = [
        Event(parcel.created_at, f"Taken from the {'device' if parcel.upward else 'MSGin5G server'}"),
        Event(
            None,
            ": ".join(filter(None, [parcel.outcome[0].upper() + parcel.outcome[1:], parcel.problem])),
            tone,
        ),
    ]
    if parcel.is_report:
        events.append(
            Event(None, f"It reports {parcel.reported}", "bad" if FAILURE in parcel.reported else "")
        )
    title = (
        f"{'Report on' if parcel.is_report else 'Message'} {parcel}, in the {parcel.get_gateway_display()}"
    )
    return Story(title, page_url(Parcel, parcel.pk), events, payload_of(parcel.document))
