from django.urls import path, re_path

from apps.access.v1ae import views

urlpatterns = [
    path("v1ae", views.ProcedureView.as_view()),
    re_path(r"^v1ae/reports/(?P<delivery_id>[0-9]{1,18})$", views.ReportView.as_view()),
]
