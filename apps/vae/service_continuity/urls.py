from django.urls import path

from apps.vae.service_continuity import views

# `path`, since a geoId may hold a slash, which WSGI has decoded by now.
urlpatterns = [path("geo-areas/<path:geoId>", views.GeoAreaView.as_view())]
