from django.urls import path

from apps.vae.pc5_provisioning import views

urlpatterns = [
    path("subscriptions", views.ProvisioningsView.as_view()),
    path("subscriptions/<str:subscriptionId>", views.ProvisioningView.as_view()),
]
