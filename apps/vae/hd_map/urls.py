from django.urls import path

from apps.vae.hd_map import views

urlpatterns = [
    path("subscriptions", views.SubscriptionsView.as_view()),
    path("subscriptions/<str:subscriptionId>", views.SubscriptionView.as_view()),
]
