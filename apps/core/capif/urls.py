from django.urls import path

from apps.core.capif import views

urlpatterns = [
    path("check-authentication", views.CheckView.as_view()),
    path("revoke-authorization", views.RevokeView.as_view()),
]
