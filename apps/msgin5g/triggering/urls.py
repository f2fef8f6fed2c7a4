from django.urls import path

from apps.msgin5g.triggering import views
from apps.msgin5g.triggering.models import CALLBACKS

urlpatterns = [
    path(f"{CALLBACKS[1:]}/<slug:secret>/reachability", views.reachability),
    path(f"{CALLBACKS[1:]}/<slug:secret>/trigger", views.trigger),
]
