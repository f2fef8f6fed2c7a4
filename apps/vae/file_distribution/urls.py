from django.urls import path

from apps.vae.file_distribution import views
from apps.vae.file_distribution.models import DISTRIBUTIONS, XMB_CALLBACKS

urlpatterns = [
    path(DISTRIBUTIONS[1:], views.DistributionsView.as_view()),
    path(f"{DISTRIBUTIONS[1:]}/<str:distributionId>", views.DistributionView.as_view()),
    path(f"{XMB_CALLBACKS[1:]}/<slug:secret>", views.xmb_callback),
]
