from django.urls import path

from apps.vae.v2v_config import views

urlpatterns = [
    path("configurations", views.ConfigurationsView.as_view()),
    path("configurations/<str:configurationId>", views.ConfigurationView.as_view()),
]
