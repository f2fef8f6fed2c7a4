from django.db import models
from django.utils import timezone

from apps.core.outbox.models import Remote
from apps.core.runtime.background.errands import Errand, new_secret
from apps.core.sbi.models import Resource

ROOT = "/msgs-topiclistevent/v1"
LIST_SUBSCRIPTIONS = f"{ROOT}/topiclist-subscriptions"
SUBSCRIBE, UNSUBSCRIBE = f"{ROOT}/request-topic-subscription", f"{ROOT}/request-topic-unsubscription"
LIST_CALLBACKS = "/callbacks/topics"


class Topic(models.Model):
    """It exists while it has a subscription."""

    name = models.TextField("msgTopic", unique=True)
    created_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return self.name


class TopicSubscription(Resource):
    """One subscriber's to one topic. The API gives it no URI."""

    topic = models.TextField("msgTopic")
    subscriber_type = models.TextField("addrType")
    subscriber = models.TextField(db_index=True)
    # Set if a peer subscribed, whether in its own name or another's.
    peer = models.ForeignKey(Remote, models.DO_NOTHING, db_constraint=False, null=True, related_name="+")

    class Meta:
        indexes = [models.Index(fields=["topic", "subscriber_type"], name="topic_subscribers")]

    def __str__(self) -> str:
        return f"{self.subscriber} to {self.topic}"

    @property
    def path(self) -> str:
        return SUBSCRIBE


class TopicListSubscription(Resource):
    not_found_cause = "SUBSCRIPTION_NOT_FOUND"

    subscriber = models.TextField(db_index=True)

    def __str__(self) -> str:
        return self.subscriber

    @property
    def path(self) -> str:
        return f"{LIST_SUBSCRIPTIONS}/{self.pk}"


class Peering(Errand):
    """Our subscription to a peer's topic list."""

    peer = models.OneToOneField(Remote, models.CASCADE, related_name="+")
    secret = models.TextField(default=new_secret, unique=True)  # In its callback URI.
    location = models.TextField("subscription", blank=True)
    renew_at = models.DateTimeField(null=True)
    failures = models.PositiveIntegerField(default=0)
    problem = models.TextField(blank=True)

    def __str__(self) -> str:
        return str(self.peer)


class PeerTopic(models.Model):
    """A topic that a peer has, or that we have subscribed to there."""

    peering = models.ForeignKey(Peering, models.CASCADE, related_name="topics")
    name = models.TextField("msgTopic", db_index=True)
    listed_at = models.DateTimeField(null=True, help_text="Empty if it is not in the peer's list.")
    renew_at = models.DateTimeField(null=True, help_text="Empty if we are not subscribed.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["peering", "name"], name="peer_topic_once")]

    def __str__(self) -> str:
        return self.name
