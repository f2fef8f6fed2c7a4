from django.urls import path

from apps.vae.dynamic_group import views

urlpatterns = [
    path("group-configurations", views.ConfigurationsView.as_view()),
    path("group-configurations/<str:configId>", views.ConfigurationView.as_view()),
]
