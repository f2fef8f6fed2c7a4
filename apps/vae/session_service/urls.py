from django.urls import path

from apps.vae.session_service import views

urlpatterns = [
    path("subscriptions", views.SessionsView.as_view()),
    path("subscriptions/<str:subscriptionId>", views.SessionView.as_view()),
]
