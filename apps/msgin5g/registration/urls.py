from django.urls import path

from apps.msgin5g.registration import views
from apps.msgin5g.registration.models import REGISTRATIONS

urlpatterns = [
    path(REGISTRATIONS[1:], views.RegistrationsView.as_view()),
    path(f"{REGISTRATIONS[1:]}/<str:registrationId>", views.RegistrationView.as_view()),
]
