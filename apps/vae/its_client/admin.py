from django.contrib import admin

from apps.core.runtime.adminkit import ReadOnlyPage
from apps.vae.its_client.models import RetainedTopic


@admin.register(RetainedTopic)
class RetainedTopicAdmin(ReadOnlyPage):
    empty_hint = "With VAE_ITS_MQTT_URL, the topics at which area deliveries are published appear here."
    list_display = fields = ["topic", "delivery_id", "expires_at", "cleared_at"]
    list_filter = ["cleared_at"]
    search_fields = ["topic"]
