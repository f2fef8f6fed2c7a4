from django.urls import path

from apps.vae.app_requirement import views
from apps.vae.app_requirement.models import NRM_CALLBACKS, REQUIREMENTS

urlpatterns = [
    path(REQUIREMENTS[1:], views.RequirementsView.as_view()),
    path(f"{REQUIREMENTS[1:]}/<str:requirementId>", views.RequirementView.as_view()),
    path(f"{NRM_CALLBACKS[1:]}/<uuid:reservation_id>", views.nrm_callback),
]
