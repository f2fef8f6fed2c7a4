from typing import Any

from django.contrib import admin
from django.db.models import OuterRef, Q, QuerySet
from django.http import HttpRequest

from apps.core.runtime.adminkit import ReadOnlyPage, choice_filter, count_of, list_link
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.msgin5g.topics.models import Peering, PeerTopic, Topic, TopicListSubscription, TopicSubscription


@admin.register(Topic)
class TopicAdmin(ReadOnlyPage):
    empty_hint = "A topic exists while a device or application server is subscribed to it."
    list_display = fields = ["name", "subscribers", "created_at"]
    list_filter = ["created_at"]
    search_fields = ["name"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Topic]:
        current = TopicSubscription.objects.filter(topic=OuterRef("name"), ended_at=None)
        return super().get_queryset(request).annotate(size=count_of(current))

    def subscribers(self, topic: Any) -> str:
        return list_link(TopicSubscription, topic.size, topic=topic.name, state="active")


@admin.register(TopicSubscription)
class TopicSubscriptionAdmin(ResourcePage):
    empty_hint = "Devices subscribe on the device link, and application servers through the API."
    consequence = "The subscriber gets no more of the topic's messages, until it subscribes again."
    list_display = ["subscriber", "subscriber_type", "topic", "client", "state", "created_at", "expires_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["subscriber", "topic"]
    fields = ResourcePage.common_fields[1:]


@admin.register(TopicListSubscription)
class TopicListSubscriptionAdmin(ResourcePage):
    empty_hint = "Peers and application servers follow the list of topics through the API."
    list_display = ["subscriber", "client", "state", "created_at", "expires_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["subscriber", "client__name"]
    fields = [*ResourcePage.common_fields, "traffic"]


@admin.register(Peering)
class PeeringAdmin(ReadOnlyPage):
    empty_hint = "To share topics, add a peer MSGin5G server under Remote systems."
    list_display = fields = ["peer", "renew_at", "problem", "known_topics"]
    list_filter = [choice_filter("problem", failing=lambda: ~Q(problem=""))]
    list_select_related = ["peer"]
    search_fields = ["peer__name"]

    @admin.display(description="topics")
    def known_topics(self, peering: Peering) -> str:
        return list_link(PeerTopic, "Show", peering=peering.pk)


@admin.register(PeerTopic)
class PeerTopicAdmin(ReadOnlyPage):
    empty_hint = "The topics of peer MSGin5G servers appear here."
    list_display = ["name", "peering", "listed_at", "renew_at"]
    list_filter = [choice_filter("use", subscribed=lambda: ~Q(renew_at=None))]
    list_select_related = ["peering__peer"]
    search_fields = ["name"]
