from django.db.models.signals import post_save

from apps.core.runtime.declarations import ApiConfig, MenuEntry


class TopicsConfig(ApiConfig):
    name = "apps.msgin5g.topics"
    verbose_name = "MSGin5G topics"
    urls = ""
    published = ["msgs-topiclistevent"]
    subscribable = {"msgTopic": "frames.SET_TOPICS"}
    on_end = [
        ("topics.TopicSubscription", "services.leave_topic"),
        ("registration.ASRegistration", "services.leave_all_topics"),
    ]
    erasure = ["services.erase_subscriptions"]
    menu = [MenuEntry("MSGin5G", "Topics", "topics.Topic", "tag")]

    def ready(self) -> None:
        super().ready()
        post_save.connect(self.find("services.follow_peer"), "outbox.Remote")
