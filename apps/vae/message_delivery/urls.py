from django.urls import path

from apps.vae.message_delivery import views

urlpatterns = [
    path("subscriptions", views.SubscriptionsView.as_view()),
    path("subscriptions/<str:subscriptionId>", views.SubscriptionView.as_view()),
    path("subscriptions/<str:subscriptionId>/message-deliveries", views.DeliveriesView.as_view()),
    path(
        "subscriptions/<str:subscriptionId>/message-deliveries/<str:dlDeliveryId>",
        views.DeliveryView.as_view(),
    ),
]
