from django.urls import path

from apps.vae.vru_zone import views

urlpatterns = [
    path("subscriptions", views.ZonesView.as_view()),
    path("subscriptions/<str:subscriptionId>", views.ZoneView.as_view()),
]
