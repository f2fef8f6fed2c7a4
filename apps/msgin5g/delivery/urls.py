from django.urls import path

from apps.msgin5g.delivery import views
from apps.msgin5g.delivery.models import AS_MESSAGE, REPORT, UE_MESSAGE

urlpatterns = [
    path(AS_MESSAGE[1:], views.AsMessageView.as_view()),
    path(UE_MESSAGE[1:], views.UeMessageView.as_view()),
    path(REPORT[1:], views.ReportView.as_view()),
]
