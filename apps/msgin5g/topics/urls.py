from django.urls import path

from apps.msgin5g.topics import views
from apps.msgin5g.topics.models import LIST_CALLBACKS, LIST_SUBSCRIPTIONS, SUBSCRIBE, UNSUBSCRIBE

urlpatterns = [
    path(LIST_SUBSCRIPTIONS[1:], views.ListSubscriptionsView.as_view()),
    path(f"{LIST_SUBSCRIPTIONS[1:]}/<str:subscriptionId>", views.ListSubscriptionView.as_view()),
    path(SUBSCRIBE[1:], views.SubscribeView.as_view()),
    path(UNSUBSCRIBE[1:], views.UnsubscribeView.as_view()),
    path(f"{LIST_CALLBACKS[1:]}/<slug:secret>", views.list_callback),
]
