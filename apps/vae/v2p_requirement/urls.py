from django.urls import path

from apps.vae.v2p_requirement import views

urlpatterns = [
    path("provisionings", views.ProvisioningsView.as_view()),
    path("provisionings/<str:provId>", views.ProvisioningView.as_view()),
]
