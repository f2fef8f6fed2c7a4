from django.urls import path

from tests.sample.speed_zones import views

urlpatterns = [
    path("zones", views.ZonesView.as_view()),
    path("zones/<str:zoneId>", views.ZoneView.as_view()),
]
