from django.urls import path

from apps.console import maps, views

urlpatterns = [
    path("figures.json", views.figures, name="figures"),
    path("map/", views.live_map, name="map"),
    path("map/vehicles.json", views.map_layer, {"layer": maps.vehicles}),
    path("map/shapes.json", views.map_layer, {"layer": maps.shapes}),
    path("trace/", views.trace, name="trace"),
]
